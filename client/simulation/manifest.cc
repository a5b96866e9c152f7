#include "client/simulation/manifest.h"

#include <absl/strings/ascii.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_format.h>
#include <nlohmann/json.hpp>

#include "client/simulation/checksum.h"
#include "core/support/text.h"

namespace headfirst::simulation {
namespace {

using Json = nlohmann::ordered_json;

constexpr int kFormatVersion = 1;

// JSON has only Unicode, so any other name, path or argument is a list of its bytes.
Json FromText(const std::string& text) {
  return IsUtf8(text) ? Json(text) : Json(std::vector<uint8_t>(text.begin(), text.end()));
}

std::string ToText(const Json& json) {
  if (json.is_string()) return json.get<std::string>();
  const auto bytes = json.get<std::vector<uint8_t>>();
  return {bytes.begin(), bytes.end()};
}

Json FromPart(const Part& part) {
  Json json = {
      {"directory", FromText(part.directory)}, {"arrays", Json::array()}, {"files", Json::array()}};
  for (const auto& [info, bytes, checksum] : part.arrays) {
    json["arrays"].push_back({{"name", FromText(info.name)},
                              {"file", FileOf(info, part.rank)},
                              {"dtype", info.dtype},
                              {"shape", info.shape},
                              {"fortran_order", info.fortran_order},
                              {"bytes", info.bytes},
                              {"shared", info.shared},
                              {"checksum", checksum}});
  }
  for (const auto& [path, length, tail_checksum] : part.files)
    json["files"].push_back(
        {{"path", FromText(path)}, {"length", length}, {"tail_checksum", tail_checksum}});
  return json;
}

// What all the parts of a checkpoint have in common, and what only rank 0's has.
Json FromRun(const Part& part) {
  Json json = {{"format_version", kFormatVersion},
               {"step", part.step},
               {"ranks", part.ranks},
               {"command", Json::array()},
               {"inputs", Json::array()}};
  for (const std::string& word : part.command) json["command"].push_back(FromText(word));
  for (const auto& [path, checksum, modified_at, is_program] : part.inputs) {
    json["inputs"].push_back({{"path", FromText(path)},
                              {"checksum", checksum},
                              {"modified_at", modified_at},
                              {"is_program", is_program}});
  }
  return json;
}

// It throws if a field is missing or of another type.
Part ToPart(const Json& run, const Json& own, int rank) {
  Part part = {run.at("step"), rank, run.at("ranks"), ToText(own.at("directory"))};
  for (const Json& array : own.at("arrays")) {
    const ArrayInfo info = {ToText(array.at("name")),  array.at("dtype"), array.at("shape"),
                            array.at("fortran_order"), array.at("bytes"), array.at("shared")};
    part.arrays.push_back({info, {}, array.at("checksum")});
  }
  for (const Json& file : own.at("files"))
    part.files.push_back({ToText(file.at("path")), file.at("length"), file.at("tail_checksum")});
  if (rank != 0) return part;
  for (const Json& word : run.at("command")) part.command.push_back(ToText(word));
  for (const Json& input : run.at("inputs")) {
    part.inputs.push_back({ToText(input.at("path")), input.at("checksum"), input.at("modified_at"),
                           input.at("is_program")});
  }
  return part;
}

Json ParseShallow(absl::string_view text) {
  const auto is_shallow = [](int depth, Json::parse_event_t, Json&) { return depth < 16; };
  return Json::parse(text.begin(), text.end(), is_shallow);
}

}  // namespace

std::string EncodePart(const Part& part) {
  return Json::array({FromRun(part), FromPart(part), part.rank}).dump();
}

absl::StatusOr<Part> DecodePart(absl::string_view text) try {
  const Json json = ParseShallow(text);
  Part part = ToPart(json.at(0), json.at(1), json.at(2));
  if (part.rank >= 0 && part.rank < part.ranks) return part;
  return absl::DataLossError("its list of arrays is damaged");
} catch (const Json::exception&) {
  return absl::DataLossError("its list of arrays is damaged");
}

std::string EncodeManifest(const std::vector<Part>& parts) {
  Json json = FromRun(parts[0]);
  for (const Part& part : parts) json["parts"].push_back(FromPart(part));
  const std::string checksum = Checksum(json.dump());
  json["checksum"] = checksum;
  return json.dump(/*indent=*/1);
}

absl::StatusOr<std::vector<Part>> DecodeManifest(absl::string_view text) try {
  Json json = ParseShallow(text);
  if (const int64_t version = json.at("format_version"); version > kFormatVersion) {
    return absl::FailedPreconditionError(
        absl::StrCat("it has format version ", version, ", and this release reads up to ",
                     kFormatVersion, ": use the newer headfirst that wrote it"));
  }
  const std::string checksum = json.at("checksum");
  json.erase("checksum");
  if (Checksum(json.dump()) != checksum || json.at("parts").empty() ||
      json.at("parts").size() != json.at("ranks"))
    return absl::DataLossError("manifest.json does not match its checksum");
  std::vector<Part> parts;
  for (const Json& own : json.at("parts"))
    parts.push_back(ToPart(json, own, static_cast<int>(parts.size())));
  return parts;
} catch (const Json::exception&) {
  return absl::DataLossError("manifest.json is malformed");
}

std::string FileOf(const ArrayInfo& info, int rank) {
  constexpr size_t kLongest = 200;
  std::string stem;
  for (const char byte : info.name) {
    const bool is_plain =
        absl::ascii_isalnum(byte) || byte == '_' || byte == '-' || (byte == '.' && !stem.empty());
    stem += is_plain ? std::string(1, byte) : absl::StrFormat("%%%02X", static_cast<uint8_t>(byte));
  }
  if (stem.size() > kLongest) stem = stem.substr(0, kLongest) + "~" + Checksum(info.name);
  return absl::StrCat(info.shared ? "" : absl::StrCat("rank-", rank, "/"), stem, ".npy");
}

std::string NpyHeader(const ArrayInfo& info) {
  constexpr size_t kAlignment = 64;
  const char* quote = info.dtype.starts_with('[') ? "" : "'";
  std::string text =
      absl::StrCat("{'descr': ", quote, info.dtype, quote,
                   ", 'fortran_order': ", info.fortran_order ? "True" : "False", ", 'shape': (");
  for (const uint64_t extent : info.shape) absl::StrAppend(&text, extent, ", ");
  text += "), }";
  // Version 3 has room for a long header, and for fields with names in UTF-8.
  const bool is_short = text.size() < 60'000 && std::ranges::all_of(text, absl::ascii_isascii);
  std::string header = {'\x93', 'N', 'U', 'M', 'P', 'Y', is_short ? '\1' : '\3', '\0'};
  const size_t length_bytes = is_short ? 2 : 4;
  text.append(kAlignment - 1 - (header.size() + length_bytes + text.size()) % kAlignment, ' ') +=
      '\n';
  for (size_t i = 0; i < length_bytes; ++i) header += static_cast<char>(text.size() >> 8 * i);
  return header + text;
}

std::string ArrayMetadata(const ArrayInfo& info) {
  Json json = {{"dtype", info.dtype}, {"shape", info.shape}};
  if (info.fortran_order && info.bytes != 0) {
    uint64_t stride = info.bytes;
    for (const uint64_t extent : info.shape) stride /= extent;
    for (const uint64_t extent : info.shape)
      json["strides"].push_back(std::exchange(stride, stride * extent));
  }
  return json.dump();
}

}  // namespace headfirst::simulation

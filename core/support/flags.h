// What the command lines of the two programs have in common. No library includes this.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <optional>
#include <string>

#include <CLI/CLI.hpp>
#include <absl/status/status.h>

#include "core/support/spelling.h"
#include "core/support/text.h"
#include "headfirst/heap.h"
#include "headfirst/size.h"

namespace headfirst {

// `bytes` is a uint64_t or an optional one. It gets the size as `adjust` gives it back.
template <typename Bytes>
CLI::Option* AddSizeOption(
    CLI::App& app, const std::string& name, Bytes& bytes, const std::string& help,
    uint64_t (*adjust)(uint64_t) = [](uint64_t size) { return size; }) {
  const auto parse = [name, &bytes, adjust](const std::string& text) {
    const absl::StatusOr<uint64_t> size = ParseSize(text);
    if (!size.ok()) throw CLI::ValidationError(name, std::string(size.status().message()));
    bytes = adjust(*size);
  };
  return app.add_option_function<std::string>(name, parse, help)->type_name("SIZE");
}

// Rounds up to a size that a region can have. Zero and too much are left for the heap to refuse.
template <typename Bytes>
CLI::Option* AddRegionSizeOption(CLI::App& app, const std::string& name, Bytes& bytes,
                                 const std::string& help) {
  return AddSizeOption(app, name, bytes, help, [](uint64_t size) {
    if (size == 0 || size > kMaxRegionBytes) return size;
    return std::max(RoundUp(size, kGranule), kMinRegionBytes);
  });
}

// Makes "010" ten, as people mean it. CLI11 would read it as octal.
inline CLI::Validator Decimal() {
  const auto strip_zeros = [](std::string& text) -> std::string {
    if (text.empty() || text.find_first_not_of("0123456789") != std::string::npos) {
      return Quoted(text) + " is not a whole number";
    }
    text.erase(0, std::min(text.find_first_not_of('0'), text.size() - 1));
    return "";
  };
  return {strip_zeros, ""};
}

// `head_reserve_percent` is an int or an optional one.
template <typename Percent>
void AddPolicyOptions(CLI::App& app, Policy& policy, Percent& head_reserve_percent) {
  const auto parse = [&policy](const std::string& name) {
    policy = name == PolicyName(Policy::kClassic) ? Policy::kClassic : Policy::kHeadFirst;
  };
  app.add_option_function<std::string>("--policy", parse, "[head-first]")
      ->type_name("POLICY")
      ->transform(CLI::IsMember({PolicyName(Policy::kHeadFirst), PolicyName(Policy::kClassic)},
                                CLI::ignore_case));
  app.add_option_function<int>(
         "--head-reserve", [&](int percent) { head_reserve_percent = percent; },
         "The head serves without a search while it keeps this much of the region [75]")
      ->type_name("PERCENT")
      ->transform(Decimal())
      ->check(CLI::Range(0, 100).description(""));
}

// A question that names the command or option which the first unknown word is close to, or nothing.
inline std::string Suggestion(const CLI::App& app) {
  const CLI::App& command = app.get_subcommands().empty() ? app : *app.get_subcommands().front();
  const std::vector<std::string> unknown = app.remaining(/*recurse=*/true);
  if (unknown.empty()) return "";
  std::vector<std::string> known;
  for (const CLI::App* other : command.get_subcommands({})) known.push_back(other->get_name());
  for (const CLI::Option* option : command.get_options()) {
    for (const std::string& name : option->get_lnames()) known.push_back("--" + name);
  }
  const auto meant = ClosestWord(unknown.front().substr(0, unknown.front().find('=')), known);
  return meant ? "Did you mean " + *meant + "? " : "";
}

// From version 2.4, CLI11 passes over a variable whose value is wrong. This makes that an error.
inline void ApplyIgnoredVariables(CLI::App& app) {
  for (CLI::Option* option : app.get_options()) {
    const char* value = std::getenv(option->get_envname().c_str());
    if (value == nullptr || *value == '\0' || option->count() != 0) continue;
    option->add_result(std::string(value))->run_callback();
  }
}

// Returns an exit code if the program should end here: after --help, --version or a mistake.
inline std::optional<int> ParseFlags(CLI::App& app, int argc, char** argv) {
  app.set_version_flag("--version", app.get_name() + " " HEADFIRST_VERSION);
  try {
    app.parse(argc, argv);
    ApplyIgnoredVariables(app);
    return std::nullopt;
  } catch (const CLI::Success& done) {
    return app.exit(done);
  } catch (const CLI::ParseError& error) {
    std::fprintf(stderr, "%s: %s\n%sRun with --help for the usage.\n", app.get_name().c_str(),
                 Printable(error.what()).c_str(), Suggestion(app).c_str());
    return 2;
  }
}

// Prints the cause, and returns the exit code.
inline int ReportFailure(const CLI::App& app, const absl::Status& status) {
  std::fprintf(stderr, "%s: %s\n", app.get_name().c_str(), Printable(status.message()).c_str());
  return 1;
}

}  // namespace headfirst

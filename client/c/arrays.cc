#include "client/c/arrays.h"

#include <array>
#include <bit>

#include <absl/numeric/int128.h>
#include <absl/strings/str_cat.h>
#include <absl/strings/str_join.h>
#include <nlohmann/json.hpp>

#include "core/support/text.h"
#include "headfirst/limits.h"

namespace headfirst::c {
namespace {

using nlohmann::json;

constexpr uint64_t kAlignment = 64;

struct Dtype {
  const char* name;
  char kind;
  int bytes;
  int alignment;

  // As NumPy's dtype.str.
  std::string Code() const {
    const char* order = bytes == 1 ? "|" : std::endian::native == std::endian::little ? "<" : ">";
    return absl::StrCat(order, std::string(1, kind), bytes);
  }
};

// From HF_BOOL on.
constexpr std::array<Dtype, HF_COMPLEX128> kDtypes = {{{"bool", 'b', 1, 1},
                                                       {"int8", 'i', 1, 1},
                                                       {"int16", 'i', 2, 2},
                                                       {"int32", 'i', 4, 4},
                                                       {"int64", 'i', 8, 8},
                                                       {"uint8", 'u', 1, 1},
                                                       {"uint16", 'u', 2, 2},
                                                       {"uint32", 'u', 4, 4},
                                                       {"uint64", 'u', 8, 8},
                                                       {"float32", 'f', 4, 4},
                                                       {"float64", 'f', 8, 8},
                                                       {"complex64", 'c', 8, 4},
                                                       {"complex128", 'c', 16, 8}}};

const Dtype& DtypeOf(const hf_array& array) { return kDtypes[array.dtype - HF_BOOL]; }

absl::Status NoArray(const std::string& why) {
  return absl::InvalidArgumentError("the block's metadata describes no array that C can use: " +
                                    why);
}

// Lays the elements out without gaps. Returns their bytes, or more than any region has.
uint64_t SetStrides(hf_array& array, int order) {
  absl::int128 bytes = DtypeOf(array).bytes;
  for (int i = 0; i < array.ndim; ++i) {
    const int axis = order == HF_ORDER_F ? i : array.ndim - 1 - i;
    array.strides[axis] = static_cast<int64_t>(bytes);
    bytes = std::min<absl::int128>(bytes * array.shape[axis], kMaxRegionBytes + 1);
  }
  return static_cast<uint64_t>(bytes);
}

bool IsEmpty(const hf_array& array) {
  return std::count(array.shape, array.shape + array.ndim, 0) != 0;
}

// As in NumPy, the stride along an axis of one element does not matter.
bool IsContiguous(const hf_array& array, int order) {
  hf_array packed = array;
  SetStrides(packed, order);
  for (int axis = 0; axis < array.ndim; ++axis) {
    if (array.shape[axis] > 1 && array.strides[axis] != packed.strides[axis]) return IsEmpty(array);
  }
  return true;
}

absl::Status CheckPlace(const hf_array& array, int64_t offset, uint64_t length) {
  if (offset < 0 || static_cast<uint64_t>(offset) > length)
    return NoArray("it starts outside the block");
  if (IsEmpty(array)) return absl::OkStatus();
  const Dtype& dtype = DtypeOf(array);
  absl::int128 begin = offset;
  absl::int128 end = begin + dtype.bytes;
  bool aligned = offset % dtype.alignment == 0;
  for (int axis = 0; axis < array.ndim; ++axis) {
    const absl::int128 reach = absl::int128(array.shape[axis] - 1) * array.strides[axis];
    (reach < 0 ? begin : end) += reach;
    if (begin < 0 || end > length) break;  // Before the sums could overflow.
    aligned = aligned && (reach == 0 || array.strides[axis] % dtype.alignment == 0);
  }
  if (begin < 0 || end > length) return NoArray("it reaches beyond the block");
  return aligned ? absl::OkStatus() : NoArray("its elements are not aligned: publish a copy");
}

bool IsInt64(const json& value) {
  return value.is_number_integer() &&
         (!value.is_number_unsigned() || value.get<uint64_t>() <= INT64_MAX);
}

bool ReadNumbers(const json& list, int64_t* numbers) {
  if (!list.is_array() || list.size() > HF_MAX_DIMS) return false;
  for (const json& number : list) {
    if (!IsInt64(number)) return false;
    *numbers++ = number.get<int64_t>();
  }
  return true;
}

// Deep nesting, which no array needs, is dropped before it can cost stack.
json Parse(const std::string& text) {
  const auto is_shallow = [](int depth, json::parse_event_t, json&) { return depth < 16; };
  return json::parse(text, is_shallow, /*allow_exceptions=*/false);
}

absl::StatusOr<hf_array> Describe(const hf_block& block) {
  json text = Parse(block.metadata);
  if (!text.is_object() || !text.contains("dtype") || !text.contains("shape")) {
    return NoArray("it has no dtype and shape; hf_block_data gives the bytes");
  }
  hf_array array = {};
  for (int dtype = HF_BOOL; dtype <= HF_COMPLEX128; ++dtype) {
    if (text["dtype"] == kDtypes[dtype - HF_BOOL].Code()) array.dtype = dtype;
  }
  if (array.dtype == 0) {
    return NoArray(absl::StrCat("its dtype is ", Printable(text["dtype"].dump().substr(0, 100)),
                                "; publish plain numbers in this machine's byte order"));
  }
  array.ndim = static_cast<int>(text["shape"].size());
  if (!ReadNumbers(text["shape"], array.shape) || std::ranges::min(array.shape) < 0) {
    return NoArray(absl::StrCat("its shape is not a list of at most ", HF_MAX_DIMS, " counts"));
  }
  SetStrides(array, HF_ORDER_C);
  const json& strides = text["strides"];
  const json offset = text.value("offset", json(0));
  if (!IsInt64(offset) || (!strides.is_null() && (std::cmp_not_equal(strides.size(), array.ndim) ||
                                                  !ReadNumbers(strides, array.strides)))) {
    return NoArray("its strides or its offset are malformed");
  }
  HF_RETURN_IF_ERROR(CheckPlace(array, offset.get<int64_t>(), block.block.length()));
  array.data = block.block.data() + offset.get<int64_t>();
  array.readonly = block.block.readonly() || text["readonly"] == true;
  for (const int order : {HF_ORDER_C, HF_ORDER_F})
    array.orders |= IsContiguous(array, order) ? order : 0;
  return array;
}

// An array without gaps that has no block yet.
struct Layout {
  uint64_t bytes;
  std::string metadata;
};

absl::StatusOr<Layout> LayOut(int dtype, int ndim, const int64_t* shape, int order) {
  HF_RETURN_IF_ERROR(ArrayLayoutOf(dtype, ndim, shape, order).status());
  hf_array array = {.dtype = dtype, .ndim = ndim};
  std::copy_n(shape, ndim, array.shape);
  const uint64_t bytes = SetStrides(array, order);
  if (bytes > kMaxRegionBytes) {
    return absl::ResourceExhaustedError("the array is larger than any region: check its shape");
  }
  const json metadata = {{"dtype", DtypeOf(array).Code()},
                         {"shape", std::vector(array.shape, array.shape + ndim)},
                         {"strides", std::vector(array.strides, array.strides + ndim)}};
  return Layout{bytes, metadata.dump()};
}

absl::StatusOr<hf_block> Allocate(const Client& client, int dtype, int ndim, const int64_t* shape,
                                  int order, double wait) {
  HF_ASSIGN_OR_RETURN(Layout layout, LayOut(dtype, ndim, shape, order));
  HF_ASSIGN_OR_RETURN(
      Block block, client.Allocate(layout.bytes, {.alignment = kAlignment, .wait = Seconds(wait)}));
  return hf_block{std::move(block), std::move(layout.metadata)};
}

std::string TypeAndShape(int dtype, int ndim, const int64_t* shape) {
  return absl::StrCat("shape (", absl::StrJoin(shape, shape + ndim, ", "), ") of ",
                      kDtypes[dtype - HF_BOOL].name);
}

absl::StatusOr<hf_block> OpenOrCreate(const Client& client, const std::string& name, int dtype,
                                      int ndim, const int64_t* shape, int order) {
  HF_ASSIGN_OR_RETURN(const Layout layout, LayOut(dtype, ndim, shape, order));
  // One that describes itself is compared below, by its type and shape and not by its bytes.
  absl::StatusOr<Block> existing = client.Open(name);
  if (absl::IsNotFound(existing.status()) || (existing.ok() && existing->metadata().empty())) {
    existing = client.OpenOrCreate(name, layout.bytes,
                                   {.alignment = kAlignment, .metadata = layout.metadata});
  }
  HF_ASSIGN_OR_RETURN(Block opened, std::move(existing));
  // One that C++ made has no metadata, so its size is all that can differ.
  std::string metadata = opened.metadata().empty() ? layout.metadata : opened.metadata();
  hf_block block{std::move(opened), std::move(metadata)};
  HF_ASSIGN_OR_RETURN(const hf_array found, Describe(block));
  const bool in_order = (found.orders & order) != 0;
  if (in_order && found.dtype == dtype &&
      std::equal(shape, shape + ndim, found.shape, found.shape + found.ndim)) {
    return block;
  }
  return absl::InvalidArgumentError(
      absl::StrCat(Quoted(name), " has ", TypeAndShape(found.dtype, found.ndim, found.shape),
                   in_order ? "" : " in another order", ", and not ",
                   TypeAndShape(dtype, ndim, shape), " in order ", order == HF_ORDER_F ? "F" : "C",
                   ": ask for that, unpublish it, or choose another name"));
}

}  // namespace

absl::StatusOr<ElementType> ElementTypeOf(int dtype) {
  if (dtype < HF_BOOL || dtype > HF_COMPLEX128)
    return absl::InvalidArgumentError("give a dtype such as HF_FLOAT64");
  const Dtype& known = kDtypes[dtype - HF_BOOL];
  return ElementType{known.kind, static_cast<uint64_t>(known.bytes)};
}

absl::StatusOr<ArrayLayout> ArrayLayoutOf(int dtype, int ndim, const int64_t* shape, int order) {
  HF_ASSIGN_OR_RETURN(const ElementType type, ElementTypeOf(dtype));
  if (order != HF_ORDER_C && order != HF_ORDER_F)
    return absl::InvalidArgumentError("give the order as HF_ORDER_C or HF_ORDER_F");
  if (ndim < 0 || ndim > HF_MAX_DIMS || (ndim != 0 && shape == nullptr) ||
      std::any_of(shape, shape + ndim, [](int64_t count) { return count < 0; })) {
    return absl::InvalidArgumentError(
        absl::StrCat("give a shape of at most ", HF_MAX_DIMS, " counts, none of them negative"));
  }
  return ArrayLayout{type, {shape, shape + ndim}, order == HF_ORDER_F};
}

absl::StatusOr<std::string> MessageOfArray(const hf_block& block) {
  HF_RETURN_IF_ERROR(Describe(block).status());
  return json{{"item", {{"array", Parse(block.metadata)}, {"block", 0}}}}.dump();
}

std::string ArrayOfMessage(const std::string& metadata) {
  json text = Parse(metadata);
  if (!text.is_object() || !text["item"].is_object() || text["item"]["block"] != 0) return "";
  const json& array = text["item"]["array"];
  return array.is_object() ? array.dump() : "";
}

}  // namespace headfirst::c

int hf_allocate_array(hf_client* client, int dtype, int ndim, const int64_t* shape, int order,
                      double wait, hf_block** block) {
  return headfirst::c::MakeHandle(__func__, {client}, block, [&] {
    return headfirst::c::Allocate(client->client, dtype, ndim, shape, order, wait);
  });
}

int hf_open_or_create_array(hf_client* client, const char* name, int dtype, int ndim,
                            const int64_t* shape, int order, hf_block** block) {
  return headfirst::c::MakeHandle(__func__, {client, name}, block, [&] {
    return headfirst::c::OpenOrCreate(client->client, name, dtype, ndim, shape, order);
  });
}

int hf_block_array(const hf_block* block, hf_array* array) {
  return headfirst::c::Run(__func__, {block, array}, [&] {
    *array = {};
    HF_ASSIGN_OR_RETURN(*array, headfirst::c::Describe(*block));
    return absl::OkStatus();
  });
}

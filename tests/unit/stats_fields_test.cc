#include "core/support/stats_fields.h"

#include "headfirst/v1/allocator.pb.h"
#include "tests/support/check.h"

namespace headfirst {
namespace {

TEST(StatsFields, AreThoseOfTheApi) {
  std::vector<std::string> names;
  names.reserve(v1::Stats::descriptor()->field_count());
  for (int i = 0; i < v1::Stats::descriptor()->field_count(); ++i)
    names.emplace_back(v1::Stats::descriptor()->field(i)->name());
#define HF_NAME(field, ...) #field,
  EXPECT_THAT(names, ::testing::UnorderedElementsAreArray({HF_STATS_FIELDS(HF_NAME)}));
}

}  // namespace
}  // namespace headfirst

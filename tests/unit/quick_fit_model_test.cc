// The reference model's quick fit, which has no indexed heap to be compared with.
#include <gtest/gtest.h>

#include "tests/model/model.h"

namespace headfirst::model {
namespace {

TEST(ModelQuickFit, ReusesFreedBlocksAndMergesThemOnlyWhenNothingFits) {
  for (const bool head_first : {false, true}) {
    Model model({4096, head_first, 0, Fit::kQuick});
    const uint64_t first = model.Create(40).value();
    const uint64_t second = model.Create(40).value();
    ASSERT_TRUE(model.Free(first));
    ASSERT_TRUE(model.Free(second));
    EXPECT_FALSE(model.Free(second));
    EXPECT_EQ(model.Create(40), second);
    ASSERT_TRUE(model.Free(second));
    EXPECT_EQ(model.Create(4096 - kHeader), kHeader);
  }
}

}  // namespace
}  // namespace headfirst::model

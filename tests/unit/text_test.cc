#include "core/support/text.h"

#include "headfirst/limits.h"
#include "headfirst/size.h"
#include "tests/support/check.h"

namespace headfirst {
namespace {

TEST(Size, IsBinaryHoweverItIsTyped) {
  for (const char* text :
       {"16M", "16mb", "16 MiB", " 16Mi ", "16384k", "16777216", "016777216 B"}) {
    EXPECT_EQ(ParseSize(text).value(), 16 * kMiB) << text;
  }
  EXPECT_EQ(ParseSize("1.5G").value(), 1536 * kMiB);
  EXPECT_EQ(ParseSize("18446744073709551615").value(), UINT64_MAX);
}

TEST(Size, RefusesWhatItWouldHaveToGuess) {
  for (const char* text : {"", "M", "-1", "1.5", "1,024", "16 MX", "1.2.3K", "0x10", "1e3", "16E",
                           "18446744073709551616"}) {
    EXPECT_TRUE(testing::Fails(ParseSize(text), absl::StatusCode::kInvalidArgument, text));
  }
}

TEST(Size, IsPrintedShort) {
  EXPECT_EQ(FormatSize(0), "0 B");
  EXPECT_EQ(FormatSize(100), "100 B");
  EXPECT_EQ(FormatSize(1536), "1.5 KiB");
  EXPECT_EQ(FormatSize(UINT64_MAX), "16 EiB");
}

TEST(Printable, KeepsTextAndEscapesTheRest) {
  EXPECT_EQ(Printable("größe 格"), "größe 格");
  EXPECT_EQ(Printable("a\n\x1b[2J"), "a\\x0a\\x1b[2J");
  EXPECT_EQ(Printable("\xc2\x9b \xff \xc0\xaf"), "\\xc2\\x9b \\xff \\xc0\\xaf");
  EXPECT_TRUE(IsUtf8("größe\n"));
  EXPECT_FALSE(IsUtf8("\xed\xa0\x80"));
}

}  // namespace
}  // namespace headfirst

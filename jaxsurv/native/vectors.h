// Arithmetic on four doubles at once, in the vector extensions of GCC and Clang.
#pragma once

#include <cstdint>
#include <limits>
#include <new>
#include <vector>

// A HOT function is compiled for every x86-64 processor, and again for those with AVX and fused multiply-adds. The
// loader picks one. What it calls must be INLINE, so that it is compiled in both ways too.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(JAXSURV_PLAIN)
#define HOT __attribute__((target_clones("fma", "default")))
#else
#define HOT
#endif
#define INLINE inline __attribute__((always_inline))

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
typedef uint64_t Bits __attribute__((vector_size(32)));

constexpr double kInfinity = std::numeric_limits<double>::infinity(), kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kLog2High = 0x1.62e42fee00000p-1, kLog2Low = 0x1.a39ef35793c76p-33;
// Adding this rounds a number to a whole one, and leaves that in the low bits of the sum.
constexpr double kRounder = 0x1.8p52;

// Arrays begin on a cache line, so that no vector lies across two.
template <typename T>
struct Aligned {
  using value_type = T;
  T* allocate(size_t size) { return static_cast<T*>(::operator new(size * sizeof(T), std::align_val_t(64))); }
  void deallocate(T* values, size_t) { ::operator delete(values, std::align_val_t(64)); }
  bool operator==(const Aligned&) const { return true; }
  bool operator!=(const Aligned&) const { return false; }
};
using Doubles = std::vector<double, Aligned<double>>;

INLINE int64_t padded(int64_t size) { return (size + 3) / 4 * 4; }
INLINE Four& four(double* values) { return *reinterpret_cast<Four*>(values); }
INLINE const Four& four(const double* values) { return *reinterpret_cast<const Four*>(values); }
INLINE Four all(double value) { return Four{value, value, value, value}; }
INLINE double sum(Four x) { return (x[0] + x[1]) + (x[2] + x[3]); }

// c[0] + c[1] x + c[2] x² + ..., with the even and the odd powers apart, so that neither waits for the other.
template <int size>
INLINE Four polynomial(const double (&c)[size], Four x) {
  static_assert(size % 2 == 0);
  Four even = all(c[size - 2]), odd = all(c[size - 1]), square = x * x;
#pragma GCC unroll 8
  for (int k = size - 4; k >= 0; k -= 2) even = even * square + c[k], odd = odd * square + c[k + 1];
  return even + odd * x;
}

// exp x − less, where `less` is 0 or 1. It is 2ᵏ (exp r − 1) + 2ᵏ − less, where |r| ≤ log √2 and Taylor's series is
// exact to rounding. As in XLA, there are no subnormals.
INLINE Four exp4(Four x, double less = 0) {
  static constexpr double series[] = {1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
                                      1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
  Four rounded = x * 1.4426950408889634 + kRounder, k = rounded - kRounder, r = x - k * kLog2High - k * kLog2Low;
  Four half_power = (Four)(((Bits)rounded + 1022) << 52);
  Four value = 2 * ((r + r * r * polynomial(series, r)) * half_power + (half_power - less / 2));
  return x > 710 ? all(kInfinity) : x < -708 ? all(-less) : value;
}

// log x = k log 2 + 2 artanh((m − 1) / (m + 1)), where x = 2ᵏ m and √½ ≤ m < √2. It is NaN unless x is a normal number.
INLINE Four log4(Four x) {
  static constexpr double series[] = {2., 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15, 2. / 17, 2. / 19};
  Bits biased = ((Bits)x + ((Bits)all(1) - (Bits)all(0.7071067811865476))) >> 52;
  Four m = (Four)((Bits)x - ((biased - 1023) << 52)), k = (Four)(biased + (Bits)all(kRounder)) - (kRounder + 1023);
  Four s = (m - 1) / (m + 1), value = k * kLog2High + (s * polynomial(series, s * s) + k * kLog2Low);
  return x >= std::numeric_limits<double>::min() ? value + 0 * x : all(kNaN);
}

// Sums of weighted rows, which are `width` apart, as are the rows of `products`.
struct Moments {
  const double *rows, *weights;
  int64_t count, width;
  double *totals, *products;

  // Adds `height` rows of the products in four columns, and the totals of those columns if the tile is their first.
  template <int height>
  INLINE void add_tile(int64_t first, int64_t column) const {
    Four sums[height] = {}, total = {};
    const double* row = rows;
    for (int64_t i = 0; i < count; i++, row += width) {
      const Four weighted = weights[i] * four(row + column);
      total += weighted;
#pragma GCC unroll 8
      for (int j = 0; j < height; j++) sums[j] += row[first + j] * weighted;
    }
    for (int j = 0; j < height; j++) four(products + (first + j) * width + column) += sums[j];
    if (totals && first == column) four(totals + column) += total;
  }

  // Adds Σᵢ weights[i] · rows[i] to any `totals`, and the lower triangle of Σᵢ weights[i] · rows[i] rows[i]ᵀ.
  INLINE void add(int64_t terms) const {
    for (int64_t column = 0; column < terms; column += 4) {
      int64_t first = column;
      for (; first + 8 <= terms; first += 8) add_tile<8>(first, column);
      switch (terms - first) {
        case 1: add_tile<1>(first, column); break;
        case 2: add_tile<2>(first, column); break;
        case 3: add_tile<3>(first, column); break;
        case 4: add_tile<4>(first, column); break;
        case 5: add_tile<5>(first, column); break;
        case 6: add_tile<6>(first, column); break;
        case 7: add_tile<7>(first, column); break;
      }
    }
  }
};

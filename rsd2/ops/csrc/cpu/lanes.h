// A cache line of floats that stays in registers. As a plain array, compilers keep it in memory.
#pragma once

#include <cstdint>

#include "../arithmetic.h"

#pragma GCC diagnostic ignored "-Wpsabi"  // nothing here is passed between compiled functions

namespace rsd2 {

constexpr int kLanes = 16;

// The upper half of a float's bits.
struct Bfloat16 {
  uint16_t bits;
};

struct alignas(64) Lanes {
  typedef float Half __attribute__((vector_size(32)));
  typedef float Unaligned __attribute__((vector_size(32), aligned(4), may_alias));
  typedef uint32_t Bits __attribute__((vector_size(32)));
  typedef uint16_t ShortBits __attribute__((vector_size(16), aligned(2), may_alias));
  Half low, high;

  static RSD2_INLINE Lanes load(const float* from) {
    return {*reinterpret_cast<const Unaligned*>(from), *reinterpret_cast<const Unaligned*>(from + kLanes / 2)};
  }
  RSD2_INLINE void store(float* to) const {
    *reinterpret_cast<Unaligned*>(to) = low;
    *reinterpret_cast<Unaligned*>(to + kLanes / 2) = high;
  }

  static RSD2_INLINE Lanes load(const Bfloat16* from) { return {widened(from), widened(from + kLanes / 2)}; }
  RSD2_INLINE void store(Bfloat16* to) const { narrow(low, to), narrow(high, to + kLanes / 2); }

  static RSD2_INLINE Half widened(const Bfloat16* from) {
    return Half(__builtin_convertvector(*reinterpret_cast<const ShortBits*>(from), Bits) << 16);
  }
  // Rounds to the nearest, and ties to even. A NaN stays one, which the carry could undo.
  static RSD2_INLINE void narrow(const Half& values, Bfloat16* to) {
    const Bits bits = Bits(values), rounded = values == values ? bits + 0x7fff + (bits >> 16 & 1) : bits | 0x400000;
    *reinterpret_cast<ShortBits*>(to) = __builtin_convertvector(rounded >> 16, ShortBits);
  }

  template <typename Value>
  static RSD2_INLINE Lanes each(const Value& value) {
    float values[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) values[lane] = float(value(lane));
    return load(values);
  }
  RSD2_INLINE float operator[](int lane) const { return lane < kLanes / 2 ? low[lane] : high[lane - kLanes / 2]; }

  RSD2_INLINE Lanes operator+(const Lanes& b) const { return {low + b.low, high + b.high}; }
  RSD2_INLINE Lanes operator-(const Lanes& b) const { return {low - b.low, high - b.high}; }
  RSD2_INLINE Lanes operator*(const Lanes& b) const { return {low * b.low, high * b.high}; }
  RSD2_INLINE Lanes operator*(float b) const { return {low * b, high * b}; }
  RSD2_INLINE void operator+=(const Lanes& b) { low += b.low, high += b.high; }

  RSD2_INLINE Lanes relu6() const {  // keeps NaN
    const Half zero = {}, six = zero + 6, a = zero > low ? zero : low, b = zero > high ? zero : high;
    return {six < a ? six : a, six < b ? six : b};
  }
  RSD2_INLINE Lanes through_relu6(const Lanes& at) const {
    const Half zero = {};
    return {(at.low > 0) & (at.low < 6) ? low : zero, (at.high > 0) & (at.high < 6) ? high : zero};
  }
};

}  // namespace rsd2

// What every generated round starts with. It includes no header, so that it compiles at once.
typedef long long int64;
typedef signed char int8;
typedef unsigned char uint8;

// glibc has vector forms of these; declaring them so needs no -ffast-math, which would drop NaNs.
#ifdef VECTOR_MATH
#define VECTORISED __attribute__((simd("notinbranch")))
#else
#define VECTORISED
#endif
#ifdef __OPTIMIZE__
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif
#define APART static __attribute__((noinline))
#define LIBM(name)                                  \
  extern "C" VECTORISED double name(double) throw(); \
  extern "C" VECTORISED float name##f(float) throw(); \
  INLINE double m_##name(double x) { return name(x); } \
  INLINE float m_##name(float x) { return name##f(x); }
#define BUILTIN(name, builtin)                                     \
  INLINE double m_##name(double x) { return __builtin_##builtin(x); } \
  INLINE float m_##name(float x) { return __builtin_##builtin##f(x); }

LIBM(log) LIBM(log1p) LIBM(expm1) LIBM(sin) LIBM(cos) LIBM(tanh) LIBM(erf)
BUILTIN(sqrt, sqrt) BUILTIN(abs, fabs) BUILTIN(round, rint) BUILTIN(floor, floor)
BUILTIN(ceil, ceil)
INLINE double m_pow(double x, double y) { return __builtin_pow(x, y); }
INLINE float m_pow(float x, float y) { return __builtin_powf(x, y); }

// exp is most of an entropy step. Written out, it overlaps with its neighbours as a call cannot.
// With x = n·ln 2 + r, it is 2ⁿ times a Taylor series in r, and good to the last place or so.
extern "C" VECTORISED float expf(float) throw();
INLINE float m_exp(float x) { return expf(x); }
INLINE double m_exp(double x) {
  x = x < -746 ? -746 : x > 710 ? 710 : x;
  const double rounded = x * 0x1.71547652b82fep0 + 0x1.8p52, n = rounded - 0x1.8p52;
  const double r = x - n * 0x1.62e42fep-1 - n * 0x1.f473de6af278fp-30, s = r * r;
  const double even = 1. / 2 + s * (1. / 24 + s * (1. / 720 + s * (1. / 40320 +
                      s * (1. / 3628800 + s * (1. / 479001600)))));
  const double odd = 1. / 6 + s * (1. / 120 + s * (1. / 5040 + s * (1. / 362880 +
                     s * (1. / 39916800 + s * (1. / 6227020800)))));
  // 2ⁿ comes in two factors, so that overflow and underflow happen in the last product only.
  union Bits { double number; unsigned long long word; } power = {rounded}, first, second;
  const unsigned long long biased = power.word + 2046;
  first.word = biased >> 1 << 52, second.word = (biased - (biased >> 1)) << 52;
  return (1 + (r + s * (even + r * odd))) * first.number * second.number;
}

// These follow PyTorch: a NaN on either side gives a NaN.
template <class T> INLINE bool is_nan(T x) { return x != x; }
template <class T> INLINE T larger(T a, T b) { return (a > b) | is_nan(a) ? a : b; }
template <class T> INLINE T smaller(T a, T b) { return (a < b) | is_nan(a) ? a : b; }
template <class T> INLINE T relu(T x) { return larger(x, T(0)); }

// These prefer a number to a NaN.
template <class T> INLINE T larger_number(T a, T b) { return (a > b) | is_nan(b) ? a : b; }
template <class T> INLINE T smaller_number(T a, T b) { return (a < b) | is_nan(b) ? a : b; }

template <class T> INLINE T highest() {
  if constexpr (T(0.5) == 0.5) return __builtin_inff();
  else return T(-1) > 0 ? T(-1) : T(~0ULL >> (65 - 8 * sizeof(T)));
}
template <class T> INLINE T lowest() {
  if constexpr (T(0.5) == 0.5) return -__builtin_inff();
  else return T(-1) > 0 ? T(0) : T(-highest<T>() - 1);
}
template <class T> INLINE bool is_infinite(T x) {
  return (x == __builtin_inff()) | (x == -__builtin_inff());
}

template <class T> INLINE T plus(T a, T b) { return a + b; }
template <class T> INLINE T pick(bool condition, T a, T b) { return condition ? a : b; }
template <class T> INLINE T unless(bool condition, T x) { return condition ? T(0) : x; }
template <class T> INLINE T square(T x) { return x * x; }
template <class T> INLINE T cube(T x) { return x * x * x; }
template <class T> INLINE T sign(T x) { return T(x > 0) - T(x < 0); }
template <class T> INLINE T invert(T x) { return ~x; }
INLINE bool invert(bool x) { return !x; }
template <class T> INLINE T modulo(T a, T b) { return b == 0 ? 0 : (a % b + b) % b; }
template <class T> INLINE T sigmoid_slope(T y) { return (1 - y) * y; }

template <class T> INLINE T lerp(T from, T to, T weight) {
  return m_abs(weight) < T(0.5) ? from + weight * (to - from) : to - (to - from) * (1 - weight);
}

template <class T> INLINE T xlogy(T x, T y) { return unless((x == 0) & !is_nan(y), x * m_log(y)); }

template <class T> INLINE T logaddexp(T a, T b) {
  return pick(is_infinite(a) & (a == b), a, larger(a, b) + m_log1p(m_exp(-m_abs(a - b))));
}

template <class T> INLINE T softplus(T x, T beta, T threshold) {
  T smooth = m_log1p(m_exp(x * beta)) / beta;
  return x * beta > threshold ? x : smooth;
}

template <class T> INLINE T softplus_slope(T x, T beta, T threshold) {
  T grown = m_exp(x * beta);
  return x * beta > threshold ? T(1) : grown / (grown + 1);
}

INLINE int64 within(int64 position, int64 size, int& failed) {
  const bool outside = (position < -size) | (position >= size);
  failed |= outside;
  return unless(outside, position < 0 ? position + size : position);
}

#ifdef _OPENMP
extern "C" int omp_get_thread_num() throw();
INLINE int thread_number() { return omp_get_thread_num(); }
#else
INLINE int thread_number() { return 0; }
#endif

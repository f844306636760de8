// The searches behind the sets' steps, for one point of N entries. Each returns a NaN for a NaN.

// The τ with Σ max(point − τ, 0) = total, by Michelot's method: average over the entries above τ
// until none drops out. The largest entry is 0, so nothing below −total can stay.
template <class T, int64 N> APART T simplex_threshold(const T* point, T total) {
  T level = -total, before = highest<T>();
  for (;;) {
    T sum = 0, count = 0;
#pragma omp simd reduction(+ : sum, count) if (simd : N >= 16)
    for (int64 r = 0; r < N; ++r) {
      sum += unless(point[r] <= level, point[r]);
      count += unless(point[r] <= level, T(1));
    }
    if (!(count < before)) return level;
    before = count;
    level = (sum - total) / count;
  }
}

// The τ with Σ max(point − steps·τ, 0) = total, by the same method from a lower bound.
template <class T, int64 N> APART T weighted_threshold(const T* point, const T* steps, T total) {
  T level = lowest<T>(), poison = 0, before = highest<T>();
#pragma omp simd reduction(max : level) reduction(+ : poison) if (simd : N >= 16)
  for (int64 r = 0; r < N; ++r) {
    const T alone = (point[r] - total) / steps[r];
    level = alone > level ? alone : level;
    poison += unless(!is_nan(alone), alone);
  }
  for (level += poison;;) {
    T sum = 0, weight = 0, count = 0;
#pragma omp simd reduction(+ : sum, weight, count) if (simd : N >= 16)
    for (int64 r = 0; r < N; ++r) {
      const bool out = !(point[r] - steps[r] * level > 0);
      sum += unless(out, point[r]);
      weight += unless(out, steps[r]);
      count += unless(out, T(1));
    }
    if (!(count < before) || count == 0) return level;
    before = count;
    level = larger(level, (sum - total) / weight);
  }
}

// The τ with Σ clamp(point − steps·τ, 0, cap) = total. An entry is at the cap up to τ = full, and
// at 0 from τ = empty on. Each pass solves one linear piece, or else drops it from the bracket.
template <class T, int64 N>
APART T capped_threshold(const T* point, const T* steps, T* __restrict kinks, T cap, T total) {
  T *const full = kinks, *const empty = kinks + N, low = highest<T>(), high = lowest<T>();
  T poison = 0;
#pragma omp simd reduction(min : low) reduction(max : high) reduction(+ : poison)
  for (int64 r = 0; r < N; ++r) {
    const T first = full[r] = (point[r] - cap) / steps[r], last = empty[r] = point[r] / steps[r];
    low = first < low ? first : low;
    high = last > high ? last : high;
    poison += unless(!is_nan(first), first);
  }
  if (is_nan(poison)) return poison;
  T level = smaller(larger(T(0), low), high);
  for (int64 pass = 0; pass < 4 * N + 8; ++pass) {
    T mass = 0, weight = 0, left = low, right = high;
#pragma omp simd reduction(+ : mass, weight) reduction(max : left) reduction(min : right)
    for (int64 r = 0; r < N; ++r) {
      const bool capped = level < full[r], spent = empty[r] <= level;
      mass += pick(capped, cap, unless(spent, point[r]));
      weight += unless(capped | spent, steps[r]);
      const T below = pick(spent, empty[r], pick(capped, low, full[r]));
      const T above = pick(capped, full[r], pick(spent, high, empty[r]));
      left = below > left ? below : left;
      right = above < right ? above : right;
    }
    const T beyond = mass > total ? highest<T>() : mass < total ? lowest<T>() : level;
    const T root = weight > 0 ? (mass - total) / weight : beyond;
    if (root > right) low = right;
    else if (root < left) high = left;
    else return root;
    if (!(low < high)) return root > right ? right : left;
    level = low <= root && root < high ? root : low + (high - low) / 2;
    if (!(level < high)) level = low;
  }
  return level;
}

// The same for a point with limits of its own.
template <class T, int64 N>
T capped_threshold_each(const T* point, const T* steps, const T* cap, const T* total, T* kinks) {
  return capped_threshold<T, N>(point, steps, kinks, *cap, *total);
}

// The least λ ≥ 0 with ‖offset / (1 + λ·steps)‖ ≤ 1, by Newton's method from below.
template <class T, int64 N> APART T ball_multiplier(const T* offset, const T* steps) {
  constexpr T ROUNDING = sizeof(T) == 8 ? __DBL_EPSILON__ : __FLT_EPSILON__;
  T level = 0, poison = 0;
#pragma omp simd reduction(max : level) reduction(+ : poison) if (simd : N >= 16)
  for (int64 r = 0; r < N; ++r) {
    const T alone = (m_abs(offset[r]) - 1) / steps[r];
    level = alone > level ? alone : level;
    poison += unless(!is_nan(alone), alone);
  }
  level += poison;
  for (int pass = 0; pass < 100; ++pass) {
    T total = 0, fall = 0;
#pragma omp simd reduction(+ : total, fall) if (simd : N >= 16)
    for (int64 r = 0; r < N; ++r) {
      const T shrink = 1 + level * steps[r], part = square(offset[r] / shrink);
      total += part;
      fall += part * steps[r] / shrink;
    }
    const T excess = m_sqrt(total) - 1;
    if (!(excess > 2 * ROUNDING)) break;
    level += excess * total / fall;
  }
  return level;
}

// Kernels written with explicit vectors: folds of accumulators, and matrix products.
#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64, REGISTERS = 32;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32, REGISTERS = 16;
#else
constexpr int VECTOR_BYTES = 16, REGISTERS = 16;
#endif
#define UNROLLED _Pragma("GCC unroll 32")

template <class T, int N> struct Lanes {
  typedef T Vector __attribute__((vector_size(N * sizeof(T))));
};
template <class V, class T> INLINE V load(const T* from) {
  V vector;
  __builtin_memcpy(&vector, from, sizeof vector);
  return vector;
}
template <class V, class T> INLINE void put(T* to, V vector) {
  __builtin_memcpy(to, &vector, sizeof vector);
}
// The most lanes that a register holds and a line of this length fills.
template <class T> constexpr int lanes_for(int64 length) {
  int lanes = VECTOR_BYTES / sizeof(T);
  while (lanes > length) lanes /= 2;
  return lanes;
}

// Each fold combines the two halves of its lanes until one lane is left.
#define FOLD(name, combined)                                          \
  template <class T, int N> INLINE T fold_##name(const T (&lanes)[N]) { \
    if constexpr (N == 1) {                                           \
      return lanes[0];                                                \
    } else if constexpr (N == 2 || sizeof(T) < 4) {                   \
      T result = lanes[0];                                            \
      for (int i = 1; i < N; ++i) result = name(result, lanes[i]);    \
      return result;                                                  \
    } else {                                                          \
      typedef typename Lanes<T, N / 2>::Vector V;                     \
      const V a = load<V>(lanes), b = load<V>(lanes + N / 2);         \
      T halved[N / 2];                                                \
      put<V>(halved, combined);                                       \
      return fold_##name(halved);                                     \
    }                                                                 \
  }
FOLD(plus, a + b)
FOLD(larger, (a > b) | (a != a) ? a : b)
FOLD(smaller, (a < b) | (a != a) ? a : b)

// ROWS rows of c = a·b, for COUNT vectors of columns from `first` on. A vector that would pass the
// end of a row steps back, and works out some entries a second time.
template <class T, int64 N, int64 K, int64 A_ROW, int64 A_COLUMN, int64 B_ROW, int ROWS, int COUNT>
INLINE void product_tile(const T* a, const T* b, T* c, int64 first) {
  constexpr int W = lanes_for<T>(N);
  typedef typename Lanes<T, W>::Vector V;
  const int64 last = smaller<int64>(first + (COUNT - 1) * W, N - W);
  V sums[ROWS][COUNT] = {};
  for (int64 k = 0; k < K; ++k) {
    V line[COUNT];
    UNROLLED for (int j = 0; j < COUNT; ++j)
      line[j] = load<V>(b + k * B_ROW + (j + 1 < COUNT ? first + j * W : last));
    UNROLLED for (int i = 0; i < ROWS; ++i)
      UNROLLED for (int j = 0; j < COUNT; ++j) sums[i][j] += a[i * A_ROW + k * A_COLUMN] * line[j];
  }
  UNROLLED for (int i = 0; i < ROWS; ++i)
    UNROLLED for (int j = 0; j < COUNT; ++j)
      put(c + i * N + (j + 1 < COUNT ? first + j * W : last), sums[i][j]);
}

template <class T, int64 M, int64 N, int64 K, int64 A_ROW, int64 A_COLUMN, int64 B_ROW, int COUNT>
INLINE void product_panel(const T* a, const T* b, T* c, int64 first) {
  // As few tiles as the registers allow, of nearly equal height.
  constexpr int64 MOST = REGISTERS * 3 / 4 / COUNT < 8 ? REGISTERS * 3 / 4 / COUNT : 8;
  constexpr int64 TILES = (M + MOST - 1) / MOST, ROWS = (M + TILES - 1) / TILES;
  for (int64 tile = 0; tile < TILES; ++tile) {
    const int64 i = smaller(tile * ROWS, M - ROWS);
    product_tile<T, N, K, A_ROW, A_COLUMN, B_ROW, ROWS, COUNT>(a + i * A_ROW, b, c + i * N, first);
  }
}

// c[M, N] = a[M, K]·b[K, N]. The rows of b and c are contiguous.
template <class T, int64 M, int64 N, int64 K, int64 A_ROW, int64 A_COLUMN, int64 B_ROW>
APART void product(const T* __restrict a, const T* __restrict b, T* __restrict c) {
  constexpr int64 W = lanes_for<T>(N), VECTORS = (N + W - 1) / W, PANEL = REGISTERS / 8;
  if constexpr (VECTORS >= PANEL)
    for (int64 panel = 0; panel < VECTORS / PANEL; ++panel)
      product_panel<T, M, N, K, A_ROW, A_COLUMN, B_ROW, PANEL>(a, b, c, panel * PANEL * W);
  if constexpr (VECTORS % PANEL != 0)
    product_panel<T, M, N, K, A_ROW, A_COLUMN, B_ROW, VECTORS % PANEL>(
        a, b, c, VECTORS / PANEL * PANEL * W);
}

template <class T> struct Job {
  const T* vector;
  T* result;
};

// ROWS rows of a sweep, from row `first` on. The columns past the last whole vector are read in a
// vector that steps back; `ends` holds the weighted sums of that one.
template <class T, int64 N, int64 STRIDE, int DOTS, int SUMS, int ROWS, class V>
INLINE void sweep_rows(const T* __restrict matrix, int64 first, const Job<T>* jobs, V* ends) {
  constexpr int W = sizeof(V) / sizeof(T);
  // The processor's own prefetching stops at the end of each page.
  constexpr int64 AHEAD = (DOTS ? 1 : -1) * (1 + int64(4096 / sizeof(T)) / (ROWS * N)) * ROWS * STRIDE;
  matrix += first * STRIDE;
  V dots[DOTS + 1][ROWS] = {}, line[ROWS];
  T weights[SUMS + 1][ROWS];
  UNROLLED for (int s = 0; s < SUMS; ++s)
    UNROLLED for (int i = 0; i < ROWS; ++i) weights[s][i] = jobs[DOTS + s].vector[first + i];
  for (int64 j = 0; j + W <= N; j += W) {
    UNROLLED for (int i = 0; i < ROWS; ++i) {
      line[i] = load<V>(matrix + i * STRIDE + j);
      __builtin_prefetch(matrix + i * STRIDE + j + AHEAD, 0, 2);
    }
    UNROLLED for (int d = 0; d < DOTS; ++d) {
      const V given = load<V>(jobs[d].vector + j);
      UNROLLED for (int i = 0; i < ROWS; ++i) dots[d][i] += line[i] * given;
    }
    UNROLLED for (int s = 0; s < SUMS; ++s) {
      V sum = load<V>(jobs[DOTS + s].result + j);
      UNROLLED for (int i = 0; i < ROWS; ++i) sum += weights[s][i] * line[i];
      put(jobs[DOTS + s].result + j, sum);
    }
  }
  if constexpr (N % W != 0) {
    V lane;
    UNROLLED for (int j = 0; j < W; ++j) lane[j] = j;
    UNROLLED for (int i = 0; i < ROWS; ++i) {
      const V end = load<V>(matrix + i * STRIDE + N - W);
      __builtin_prefetch(matrix + i * STRIDE + N - W + AHEAD, 0, 2);
      UNROLLED for (int d = 0; d < DOTS; ++d)
        dots[d][i] += lane >= T(W - N % W) ? end * load<V>(jobs[d].vector + N - W) : V{};
      UNROLLED for (int s = 0; s < SUMS; ++s) ends[s] += weights[s][i] * end;
    }
  }
  UNROLLED for (int d = 0; d < DOTS; ++d)
    UNROLLED for (int i = 0; i < ROWS; ++i) {
      T lanes[W];
      put(lanes, dots[d][i]);
      jobs[d].result[first + i] = fold_plus(lanes);
    }
}

// One pass over a matrix of N columns. The first DOTS jobs get matrix·vector, and the next SUMS
// get vectorᵀ·matrix.
template <class T, int64 N, int64 STRIDE, int DOTS, int SUMS>
APART void sweep(const T* __restrict matrix, int64 rows, const Job<T>* given) {
  constexpr int W = lanes_for<T>(N), ROWS = DOTS + SUMS > 4 ? 2 : 4;
  typedef typename Lanes<T, W>::Vector V;
  Job<T> jobs[DOTS + SUMS];
  UNROLLED for (int j = 0; j < DOTS + SUMS; ++j) jobs[j] = given[j];
  V ends[SUMS + 1] = {};
  UNROLLED for (int s = 0; s < SUMS; ++s) __builtin_memset(jobs[DOTS + s].result, 0, N * sizeof(T));
  // Weighted sums alone are a gradient, which follows a pass for the dots: going backwards, they
  // start with the rows that are still in cache.
  const int64 blocks = rows / ROWS;
  for (int64 block = 0; block < blocks; ++block)
    sweep_rows<T, N, STRIDE, DOTS, SUMS, ROWS>(
        matrix, (DOTS ? block : blocks - 1 - block) * ROWS, jobs, ends);
  for (int64 row = blocks * ROWS; row < rows; ++row)
    sweep_rows<T, N, STRIDE, DOTS, SUMS, 1>(matrix, row, jobs, ends);
  UNROLLED for (int s = 0; s < SUMS; ++s)
    for (int j = W - N % W; j < W; ++j) jobs[DOTS + s].result[N - W + j] = ends[s][j];
}

// The loop over rounds.
static int one_round(void** table, int threads, int (*call_back)(int));

// The table starts with `carried` inputs and as many outputs, then `moving` pointers that each
// advance by their stride every round. Outputs alternate between the two sets in `spare`, so the
// first inputs stay as they were.
extern "C" int run(void** table, void** spare, const int64* strides, int carried, int moving,
                   int64 rounds, int threads, int (*call_back)(int)) {
  for (int64 done = 0; done < rounds; ++done) {
    void** outputs = spare + done % 2 * carried;
    for (int i = 0; i < carried; ++i) table[carried + i] = outputs[i];
    if (one_round(table, threads, call_back)) return 1;
    for (int i = 0; i < carried; ++i) table[i] = outputs[i];
    for (int i = 0; i < moving; ++i) table[2 * carried + i] = (char*)table[2 * carried + i] + strides[i];
  }
  return 0;
}

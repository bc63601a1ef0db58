// What all nodes of one maturity share, as gaussian.py describes it.
#pragma once

#include <cstdint>

namespace jaxstein {

// The rows of the table of levels. Three blocks of `samples` rows follow: s, |k̂|² and the counts.
enum LevelRow { WEIGHT, TRACE_OF_S, TRACE_OF_C, TRACE_OF_SQUARE, LOST_ENERGY, FIRST_SAMPLE };
// The coefficients of a node. The factor of each matrix follows.
enum Coefficient { A, B, C, FIRST_FACTOR };

struct Operators {
  int n, terms, level_count, samples;
  const int64_t* levels;   // rising sizes of leading blocks, up to n
  const double* matrices;  // [terms, n, n]
  const double* curve;     // [n]
  const double* table;     // [FIRST_SAMPLE + 3·samples, level_count]
};

}  // namespace jaxstein

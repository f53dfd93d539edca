// Sums over the dropouts' chances of failing in each slot, or of surviving it, under proportional hazards.
//
// `Nodes.sums` in `numerics/_decay.py` is the definition. It holds a table of slots × nodes for each column, where this
// file keeps only the present slot's.
#pragma once

#include <cmath>
#include <vector>

#include "vectors.h"

constexpr int64_t kNodes = 24;

struct Decay {
  const int32_t *panel, *own, *last;
  const double *logs, *lived, *jumps;
  int64_t dropouts, slots, columns;
  bool failing, by_slot;
};

// Adds the part of the dropouts in one panel to the sums. One whose slots lie outside the grid is passed over.
HOT void add_panel(const Decay decay, int32_t panel, const double* nodes, const double* values, double* sums) {
  // Each slot has a list of those who join after it, as 2i, and of those who leave, as 2i + 1.
  std::vector<int32_t> first, next;
  for (int64_t i = 0; i < decay.dropouts; i++) {
    const int64_t own = decay.own[i], last = decay.last[i];
    if (decay.panel[i] != panel || own < 0 || own >= last || last >= decay.slots) continue;
    if (next.empty()) first.assign(decay.slots, -1), next.resize(2 * decay.dropouts);
    next[2 * i] = first[own], first[own] = 2 * i;
    next[2 * i + 1] = first[last], first[last] = 2 * i + 1;
  }
  if (next.empty()) return;

  constexpr int64_t kParts = kNodes / 4;
  const int64_t columns = decay.columns;
  Four rates[kParts], barycentric[kParts];
  for (int64_t j = 0; j < kNodes; j++) {
    rates[j / 4][j % 4] = std::exp(nodes[j]);
    barycentric[j / 4][j % 4] = (j % 2 ? -1 : 1) * std::sin(M_PI * (j + 0.5) / kNodes);
  }
  // For each column and node: going forward, those who are still at risk; going back, what they would get later on.
  Doubles table(columns * kNodes);
  double* const state = table.data();

  // Going forward, a slot's step comes before its lists, and going back it comes after them.
  for (int64_t step = 0; step < decay.slots; step++) {
    const int64_t slot = decay.by_slot ? step : decay.slots - 1 - step;
    const int64_t listed = decay.by_slot ? slot - 1 : slot;
    for (int64_t item = listed < 0 ? -1 : first[listed]; item >= 0; item = next[item]) {
      const int64_t i = item / 2;
      Four basis[kParts], total = {};
      for (int64_t j = 0; j < kParts; j++) {
        const Four gap = decay.logs[i] - four(nodes + 4 * j);
        total += basis[j] = barycentric[j] / (gap == 0 ? all(1e-100) : gap);
      }
      const double scale = 1 / sum(total);
      for (int64_t j = 0; j < kParts; j++) {
        basis[j] *= item % 2 ? -scale * exp4(-decay.lived[i] * rates[j]) : all(scale);
      }
      for (int64_t c = 0; c < columns; c++) {
        double* const own = state + c * kNodes;
        Four part = {};
        if (decay.by_slot) {
          for (int64_t j = 0; j < kParts; j++) four(own + 4 * j) += values[i * columns + c] * basis[j];
        } else {
          for (int64_t j = 0; j < kParts; j++) part += basis[j] * four(own + 4 * j);
          sums[i * columns + c] += sum(part);
        }
      }
    }

    if (decay.failing && decay.jumps[slot] == 0) continue;
    Four dying[kParts], share[kParts];
    for (int64_t j = 0; j < kParts; j++) {
      dying[j] = -exp4(-decay.jumps[slot] * rates[j], 1);
      share[j] = decay.failing ? dying[j] : 1 - dying[j];
    }
    for (int64_t c = 0; c < columns; c++) {
      Four part = {};
      const double payoff = decay.by_slot ? 0 : values[slot * columns + c];
      for (int64_t j = 0; j < kParts; j++) {
        Four& own = four(state + c * kNodes + 4 * j);
        part += share[j] * own;
        own += payoff * share[j] - dying[j] * own;
      }
      if (decay.by_slot) sums[slot * columns + c] += sum(part);
    }
  }
}

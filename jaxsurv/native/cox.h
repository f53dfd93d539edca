// A whole Cox fit.
//
// `numerics/_cox.py` and `numerics/_newton.py` are the definition. This file takes the same steps by the same rules,
// and only fuses their loops, so the names here are theirs.
#pragma once

#include <algorithm>
#include <cmath>
#include <future>
#include <vector>

#include "vectors.h"

constexpr int64_t kBlock = 128;  // So many rows stay in the first cache.
constexpr int64_t kFewestToShare = 1 << 18;  // A fit with more covariate values than this takes two cores.
enum Status : int32_t { kConverged, kSingular, kNotConverged, kInvalid };

// One member of the batch. Each row of `covariates` is padded with zeros. `entry` and `offset` may be null.
struct Data {
  const double *covariates, *counts, *weights, *offset;
  const int32_t *exit, *entry;
  const bool *event, *opens;
};

// Sums over the denominators of four slots, as shares t of the risk at stake: Σ log t, Σ 1/t and Σ 1/t².
struct TieSums {
  Four log, inverse, square;
};

// The sums over t = base + i · step, for i = 1, ..., count: eight terms, and then the Euler-Maclaurin formula.
INLINE TieSums progression_sums(Four base, Four step, Four count) {
  const double most = std::max(std::max(count[0], count[1]), std::max(count[2], count[3]));
  Four product = all(1), first = all(0), second = all(0);
  for (double i = 1; i <= std::min(most, 8.0); i++) {
    Four term = count >= i ? base + i * step : all(1), slope = count >= i ? all(1) : all(0);
    second = second * term + 2 * first * slope, first = first * term + product * slope, product *= term;
  }
  Four over = 1 / product, inverse = first * over;
  TieSums sums = {log4(product), inverse, inverse * inverse - second * over};
  if (most <= 8) return sums;

  // The Bernoulli polynomials at ½, of orders 2 to 12.
  constexpr double b2 = -1. / 12, b4 = 7. / 240, b6 = -31. / 1344, b8 = 127. / 3840, b10 = -2555. / 33792,
                   b12 = 1414477. / 5591040;
  static constexpr double of_log[] = {b2 / 2, b4 / 12, b6 / 30, b8 / 56, b10 / 90, b12 / 132};
  static constexpr double of_inverse[] = {-b2 / 2, -b4 / 4, -b6 / 6, -b8 / 8, -b10 / 10, -b12 / 12};
  static constexpr double of_square[] = {-b2, -b4, -b6, -b8, -b10, -b12};
  Four rest = count > 8 ? count - 8 : all(0), low = base + 8.5 * step, high = low + rest * step;
  Four ratio = high / low, log_ratio = ratio == 1 ? all(1) : log4(ratio) / (ratio - 1);
  Four x = step / high, y = step / low, xx = x * x, yy = y * y;
  Four log = rest * (log4(high) - 1 + log_ratio) + (x * polynomial(of_log, xx) - y * polynomial(of_log, yy));
  inverse = rest / low * log_ratio + (x * polynomial(of_inverse, xx) / high - y * polynomial(of_inverse, yy) / low);
  Four square = rest / (low * high) +
                (x * polynomial(of_square, xx) / (high * high) - y * polynomial(of_square, yy) / (low * low));
  sums.log += rest > 0 ? log : all(0);
  sums.inverse += rest > 0 ? inverse : all(0);
  sums.square += rest > 0 ? square : all(0);
  return sums;
}

// The partial likelihood of one data set after another, all of one shape.
//
// Only the slots that have events, or that open a stratum, are kept. Each has a cell, for the rows that leave from it
// or before the next. One whose events need Efron's rule has a second cell, for those events.
class Likelihood {
 public:
  const int64_t rows, slots, terms, width;
  double size, value;  // The total weight of the events, and the log likelihood.
  Doubles score, information;  // The information's rows are `width` apart, and only its lower triangle is right.

  Likelihood(int64_t rows, int64_t slots, int64_t terms, bool efron)
      : rows(rows), slots(slots), terms(terms), width(padded(terms)), score(width), information(width * width),
        efron(efron), beta(width), observed(width), between(width * width), running(width), risks(padded(rows)),
        tallies(2 * slots), cell_of_slot(slots), cell(rows) {}

  // Lays out a data set. Returns false if one of its rows lies outside the slots.
  HOT bool read(const Data& next) {
    data = next;
    std::fill(tallies.begin(), tallies.end(), 0.0);
    for (int64_t i = 0; i < rows; i++) {
      if (uint64_t(data.exit[i]) >= uint64_t(slots)) return false;
      if (data.entry && uint64_t(data.entry[i]) >= uint64_t(slots)) return false;
      const double event = data.event[i];
      tallies[2 * int64_t(data.exit[i])] += event * data.counts[i];
      tallies[2 * int64_t(data.exit[i]) + 1] += risks[i] = event * data.weights[i];
    }
    keep_slots();
    observed_offset = 0;
    for (int64_t j = 0; j < width; j += 4) {
      Four total = {};
      for (int64_t i = 0; i < rows; i++) total += risks[i] * four(data.covariates + i * width + j);
      four(&observed[j]) = total;
    }
    for (int64_t i = 0; data.offset && i < rows; i++) observed_offset += risks[i] * data.offset[i];
    for (int64_t i = 0; i < rows; i++) {
      const int64_t place = cell_of_slot[data.exit[i]];
      cell[i] = place / 2 + (place & data.event[i]);
    }
    entry_cell.resize(data.entry ? rows : 0);
    for (int64_t i = 0; data.entry && i < rows; i++) entry_cell[i] = cell_of_slot[data.entry[i]] / 2;
    return true;
  }

  // Sets the log likelihood and its derivatives at these coefficients.
  void evaluate(const Doubles& coefficients) {
    std::copy(coefficients.begin(), coefficients.end(), beta.begin());
    const int64_t half = rows / 8 * 4;
    both([&] { set_risks(0, half); }, [&] { set_risks(half, rows); });
    value = observed_offset - sum_denominators();
    both([&] { sum_within(); }, [&] { sum_between(); });
    for (int64_t j = 0; j < terms; j++) value += observed[j] * beta[j], score[j] = observed[j] - score[j];
    for (int64_t j = 0; j < width * width; j++) information[j] -= between[j];
  }

 private:
  const bool efron;
  Data data = {};
  int64_t kept = 0;
  double observed_offset = 0;
  Doubles beta, observed, between, running, risks, tallies;
  std::vector<int64_t> cell_of_slot;  // Twice the first cell, plus 1 if there is a second.
  std::vector<uint32_t> cell, entry_cell;
  // For each kept slot. `first` has one more element, and `goes_on` is 0 where a stratum opens, and 1 elsewhere.
  std::vector<uint32_t> first;
  Doubles events, event_weight, goes_on, at_risk, dying, jump, own_jump, pull_share, spread;
  // For each cell: its total risk and then its cumulative hazard, a row of covariates, and that row's weight.
  Doubles totals, moments, moment_weights;

  // The two tasks share no sum, so the digits do not depend on whether they run side by side.
  template <typename First, typename Second>
  void both(First one, Second other) {
    if (rows * terms < kFewestToShare) return one(), other();
    auto beside = std::async(std::launch::async | std::launch::deferred, other);
    one(), beside.get();
  }

  INLINE void keep_slots() {
    const int64_t room = padded(std::min(slots, rows + std::count(data.opens, data.opens + slots, true) + 1) + 1);
    for (Doubles* each : {&events, &event_weight, &goes_on}) each->resize(room);
    first.resize(room);
    int64_t cells = 0, place = 0, count = 0;
    double total = 0;
    for (int64_t s = 0; s < slots; s++) {  // Every slot is written, and the next overwrites one that is not kept.
      const double tied = tallies[2 * s], weight = tallies[2 * s + 1];
      const bool opens = data.opens[s] | (s == 0), eventful = tied > 0, keep = opens | eventful;
      const bool second = efron & eventful & (tied != 1);
      first[count] = cells, goes_on[count] = !opens, events[count] = tied, event_weight[count] = weight;
      place = keep ? 2 * cells : place;
      cell_of_slot[s] = place + second;
      cells += keep + second, count += keep, total += weight;
    }
    first[count] = cells, kept = count, size = total;
    for (int64_t k = kept; k < padded(kept); k++) events[k] = event_weight[k] = 0;
    for (int64_t k = 0; k < kept; k += 4) four(&event_weight[k]) /= four(&events[k]) > 1 ? four(&events[k]) : all(1);
    for (Doubles* each : {&at_risk, &dying, &jump, &own_jump, &pull_share, &spread}) each->resize(padded(kept));
    totals.resize(cells), moment_weights.resize(cells), moments.resize(cells * width);
  }

  // Adds each row's covariates, times its risk and a sign, to the `moments` of a cell.
  INLINE void add_to_cells(const uint32_t* cells, double sign) {
    const int64_t count = rows, stride = width;
    const double *row = data.covariates, *risk = risks.data();
    double* const table = moments.data();
    for (int64_t i = 0; i < count; i++, row += stride) {
      const Four weight = all(sign * risk[i]);
      double* const total = table + cells[i] * stride;
      for (int64_t j = 0; j < stride; j += 4) four(total + j) += weight * four(row + j);
    }
  }

  // Weight times exp(xβ + offset), for the rows from `begin`, which is a multiple of 4.
  HOT void set_risks(int64_t begin, int64_t end) {
    const double* const covariates = data.covariates;
    for (int64_t i = begin; i < end; i += 4) {
      const int64_t a = i, b = std::min(i + 1, end - 1), c = std::min(i + 2, end - 1), d = std::min(i + 3, end - 1);
      Four p = {}, q = {}, r = {}, s = {};
      for (int64_t j = 0; j < width; j += 4) {
        const Four slope = four(&beta[j]);
        p += slope * four(covariates + a * width + j), q += slope * four(covariates + b * width + j);
        r += slope * four(covariates + c * width + j), s += slope * four(covariates + d * width + j);
      }
      Four pq = Four{p[0], q[0], p[2], q[2]} + Four{p[1], q[1], p[3], q[3]};
      Four rs = Four{r[0], s[0], r[2], s[2]} + Four{r[1], s[1], r[3], s[3]};
      Four predictor = Four{pq[0], pq[1], rs[0], rs[1]} + Four{pq[2], pq[3], rs[2], rs[3]};
      if (const double* o = data.offset) predictor += Four{o[a], o[b], o[c], o[d]};
      const Four weight = {data.weights[a], data.weights[b], data.weights[c], data.weights[d]};
      four(&risks[i]) = weight * exp4(weight > 0 ? predictor : all(0));
    }
  }

  // Returns the weighted sum of the denominators' logs, and leaves each cell's cumulative hazard in `totals`.
  HOT double sum_denominators() {
    std::fill(totals.begin(), totals.end(), 0.0);
    for (int64_t i = 0; i < rows; i++) totals[cell[i]] += risks[i];
    for (int64_t i = 0; data.entry && i < rows; i++) totals[entry_cell[i]] -= risks[i];
    double total = 0;
    for (int64_t k = kept - 1; k >= 0; k--) {
      const int64_t last = first[k + 1] - 1;
      dying[k] = (last - first[k]) * totals[last];
      at_risk[k] = total += totals[first[k]] + dying[k];
      if (goes_on[k] == 0) total = 0;
    }

    Four logs = {};
    for (int64_t k = 0; k < kept; k += 4) {
      const Four count = four(&events[k]), weight = four(&event_weight[k]);
      const Four risk = count > 0 ? four(&at_risk[k]) : all(1), reciprocal = 1 / risk;
      const Four tied = count == 1 ? all(0) : count > 0 ? count : all(0);
      Four log = count * log4(risk), inverse = count, own = count, pull = all(0), excess = all(0);
      if (efron && sum(tied) > 0) {
        const Four given = tied > 0 ? four(&dying[k]) * reciprocal : all(0.5), share = given > 1 ? all(1) : given;
        const Four per_event = 1 / (tied > 1 ? tied : all(1));
        const TieSums sums = progression_sums(1 - share, share * per_event, tied);
        log += sums.log;
        inverse = tied > 0 ? sums.inverse : count;
        own = tied > 0 ? (count - (1 - share) * sums.inverse) / share : count;
        pull = tied > 0 ? sums.inverse * per_event - 1 : all(0);
        excess = sums.square - sums.inverse * sums.inverse * per_event;
        four(&dying[k]) = tied > 0 ? reciprocal / share : reciprocal;
      } else {
        four(&dying[k]) = reciprocal;
      }
      logs += weight * log;
      four(&at_risk[k]) = reciprocal, four(&pull_share[k]) = pull, four(&spread[k]) = weight * excess;
      four(&jump[k]) = weight * inverse * reciprocal, four(&own_jump[k]) = weight * own * reciprocal;
    }

    for (int64_t k = 0; k < kept; k++) {
      if (goes_on[k] == 0) total = 0;
      totals[first[k + 1] - 1] = total + own_jump[k];
      totals[first[k]] = total += jump[k];
    }
    return sum(logs);
  }

  // Sums the covariates and their outer products, each row weighted by its expected number of events.
  HOT void sum_within() {
    std::fill(score.begin(), score.end(), 0.0);
    std::fill(information.begin(), information.end(), 0.0);
    for (int64_t begin = 0; begin < rows; begin += kBlock) {
      const int64_t count = std::min(kBlock, rows - begin);
      double expected[kBlock];
      for (int64_t i = 0; i < count; i++) {
        const double before_entry = data.entry ? totals[entry_cell[begin + i]] : 0.0;
        expected[i] = risks[begin + i] * (totals[cell[begin + i]] - before_entry);
      }
      Moments{data.covariates + begin * width, expected, count, width, score.data(), information.data()}.add(terms);
    }
  }

  // Sums the outer products of the mean covariates under each denominator. It finds `moments` zero and leaves them so.
  // By now `at_risk` and `dying` hold the reciprocals of those totals.
  HOT void sum_between() {
    double* const table = moments.data();
    const int64_t stride = width;
    add_to_cells(cell.data(), 1);
    if (data.entry) add_to_cells(entry_cell.data(), -1);
    std::fill(between.begin(), between.end(), 0.0);
    std::fill(running.begin(), running.end(), 0.0);
    for (int64_t end = kept; end > 0; end -= kBlock) {
      const int64_t begin = std::max<int64_t>(end - kBlock, 0), cells = first[end] - first[begin];
      for (int64_t j = 0; j < stride; j += 4) {
        Four total = four(&running[j]);
        for (int64_t k = end - 1; k >= begin; k--) {  // Where a slot has one cell, its mean overwrites its pull.
          const int64_t own = first[k], last = first[k + 1] - 1;
          const Four failing = double(last - own) * four(table + last * stride + j);
          total += four(table + own * stride + j) + failing;
          const Four mean = at_risk[k] * total, pull = mean - dying[k] * failing;
          const double share = pull_share[k];
          if (goes_on[k] == 0) total = all(0);
          four(table + last * stride + j) = pull;
          four(table + own * stride + j) = mean + share * pull;
        }
        four(&running[j]) = total;
      }
      for (int64_t k = begin; k < end; k++) {
        moment_weights[first[k + 1] - 1] = spread[k];
        moment_weights[first[k]] = event_weight[k] * events[k];
      }
      double* const block = table + first[begin] * stride;
      Moments{block, &moment_weights[first[begin]], cells, stride, nullptr, between.data()}.add(terms);
      std::fill_n(block, cells * stride, 0.0);
    }
  }
};

// A generalised inverse by the sweep operator. A column whose pivot is at most `floor` comes back as 0.
HOT void invert(const Likelihood& model, double floor, Doubles& table, std::vector<char>& informed, Doubles& row) {
  const int64_t size = model.terms;
  for (int64_t i = 0; i < size; i++) {
    for (int64_t j = 0; j <= i; j++) table[i * size + j] = table[j * size + i] = model.information[i * model.width + j];
  }
  for (int64_t k = 0; k < size; k++) {
    const double pivot = table[k * size + k];
    for (int64_t j = 0; j < size; j++) row[j] = table[k * size + j], table[k * size + j] = table[j * size + k] = 0;
    row[k] = -1, informed[k] = pivot > floor;
    for (int64_t i = 0; informed[k] && i < size; i++) {
      const double factor = row[i] / pivot;
      for (int64_t j = 0; j < size; j++) table[i * size + j] -= factor * row[j];
    }
  }
  for (int64_t i = 0; i < size; i++) {
    for (int64_t j = 0; j <= i; j++) table[i * size + j] = table[j * size + i] = -table[i * size + j];
  }
}

// Where one member's results go.
struct Fit {
  double *estimate, *covariance, &log_likelihood;
  int32_t &status, &iterations;
  bool* informed;
  double* drift;
};

// Newton's method with step halving, from `fit.estimate`.
void newton(Likelihood& model, double tolerance, int64_t max_iterations, Fit fit) {
  const int64_t terms = model.terms;
  const double size = model.size, longest_step = 5, settled_step = 1e-4;
  Doubles step(terms), trial(terms), proposal(terms), covariance(terms * terms);
  std::vector<char> informed(terms);
  while (fit.status == kNotConverged && fit.iterations < max_iterations) {
    fit.iterations++;
    for (int64_t j = 0; j < terms; j++) trial[j] = fit.estimate[j] + step[j];
    model.evaluate(trial);
    invert(model, 1e-11 * size, covariance, informed, proposal);
    double decrement = 0, length = 0;
    bool whole = true, overshot = false;
    for (int64_t i = 0; i < terms; i++) {
      proposal[i] = 0;
      for (int64_t j = 0; j < terms; j++) proposal[i] += covariance[i * terms + j] * model.score[j];
      decrement += proposal[i] * model.score[i], length = std::max(length, std::abs(proposal[i]));
      whole &= informed[i], overshot |= !informed[i] && !(std::abs(model.score[i]) < 1e-6 * size);
    }
    const bool no_worse = model.value >= fit.log_likelihood - 1e-10 * (size + std::abs(model.value));
    if (!no_worse || !std::isfinite(model.value + decrement) || overshot) {
      for (double& part : step) part /= 2;
      continue;
    }
    std::copy(trial.begin(), trial.end(), fit.estimate);
    std::copy(covariance.begin(), covariance.end(), fit.covariance);
    std::copy(informed.begin(), informed.end(), fit.informed);
    fit.log_likelihood = model.value;
    if (length > 10 * settled_step && decrement < 1e-6 * size * length * length) {
      std::copy(proposal.begin(), proposal.end(), fit.drift);
    }
    for (int64_t j = 0; j < terms; j++) step[j] = proposal[j] * (longest_step / std::max(length, longest_step));
    if (decrement < tolerance * std::max(1.0, 1e-4 * size) && length < settled_step) {
      fit.status = whole ? kConverged : kSingular;
      for (int64_t j = 0; j < terms; j++) fit.estimate[j] += step[j];
    }
  }
}

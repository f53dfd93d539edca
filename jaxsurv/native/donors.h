// Finding a recipient's nearest donors, and drawing one from their Kaplan-Meier curve.
//
// `draw_donors` in `numerics/_donors.py` is the definition, and explains the tolerances. It holds a table of
// recipients × donors, where this file passes once over those who outlast each recipient.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

struct Point {
  double position, first, second;
};

struct Drawn {
  int32_t donor = -1;
  double size = 0, radius = 0;
};

class Donors {
 public:
  Donors(int64_t neighbors, double tied_time) : neighbors_(std::max<int64_t>(neighbors, 1)), tied_time_(tied_time) {}

  // Keeps the rows that are in the bootstrap sample. They are in order of position, to within rounding.
  void read(int64_t rows, const double* position, const double* first, const double* second, const bool* event,
            const double* counts) {
    sample_.clear();
    double latest = -INFINITY;
    for (int64_t j = 0; j < rows; j++) {
      if (!(counts[j] > 0)) continue;
      latest = std::max(latest, position[j]);
      sample_.push_back({{position[j], first[j], second[j]}, latest, counts[j], int32_t(j), event[j]});
    }
    squares_.resize(sample_.size());
  }

  Drawn draw(const Point& recipient, double uniform) {
    const double after = recipient.position + tied_time_;
    const auto earlier = [&](const Donor& donor) { return donor.latest <= after; };
    const size_t begin = std::partition_point(sample_.begin(), sample_.end(), earlier) - sample_.begin();

    // The nearest are listed in order. The JAX form lists as many, which matters if a count is under 1.
    nearest_.clear();
    for (size_t j = begin; j < sample_.size(); j++) {
      const Point& point = sample_[j].point;
      const double first = point.first - recipient.first, second = point.second - recipient.second;
      const float square = squares_[j] = point.position > after ? first * first + second * second : INFINITY;
      const bool full = int64_t(nearest_.size()) > neighbors_;
      if (!(square < (full ? nearest_.back().square : INFINITY))) continue;
      if (!full) nearest_.emplace_back();
      size_t place = nearest_.size() - 1;
      for (; place > 0 && nearest_[place - 1].square > square; place--) nearest_[place] = nearest_[place - 1];
      nearest_[place] = {square, sample_[j].count};
    }
    float edge = 0;
    double nearer = 0;
    for (size_t k = 0; k < nearest_.size() && nearer < neighbors_; nearer += nearest_[k++].count) {
      edge = nearest_[k].square;
    }

    Drawn drawn = {-1, 0, std::sqrt(double(edge))};
    const float limit = edge * 1.000001f + 1e-20f;
    chosen_.clear();
    for (size_t j = begin; j < sample_.size(); j++) {
      if (squares_[j] <= limit) chosen_.push_back(&sample_[j]), drawn.size += sample_[j].count;
    }
    double at_risk = drawn.size, survival = 1;
    for (size_t k = 0; k < chosen_.size() && survival >= uniform; at_risk -= chosen_[k++]->count) {
      drawn.donor = chosen_[k]->row;
      survival *= 1 - chosen_[k]->event * chosen_[k]->count / std::max(at_risk, 1.0);
    }
    return drawn;
  }

 private:
  struct Donor {
    Point point;
    double latest, count;  // `latest` is the largest position so far
    int32_t row;
    bool event;
  };
  struct Near {
    float square;
    double count;
  };

  const int64_t neighbors_;
  const double tied_time_;
  std::vector<Donor> sample_;
  std::vector<float> squares_;
  std::vector<Near> nearest_;
  std::vector<const Donor*> chosen_;
};

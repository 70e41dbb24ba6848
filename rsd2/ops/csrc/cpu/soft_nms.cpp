// Soft-NMS with no global queue. Scores only fall, so a box that outranks all its open neighbours would be picked
// before any of them: it can be settled at once. Starting anywhere, the search climbs to such a box, settles it and
// steps back. A spatial index finds the neighbours, so the work stays local and grows in step with the boxes.
#include <algorithm>
#include <limits>
#include <map>
#include <memory>
#include <unordered_map>
#include <utility>
#include <vector>

#include "../rotated.h"
#include "runtime.h"

namespace rsd2 {
namespace {

constexpr int32_t kLanes = 8, kKeptNeighbours = 1024, kUnknown = -1;
constexpr int64_t kSerialBelow = 2048;

// Memory that is not cleared first, unlike a vector's.
template <typename Item>
struct Buffer : std::unique_ptr<Item[]> {
  explicit Buffer(size_t count) : std::unique_ptr<Item[]>(new Item[count]) {}
};

// How many of the items come before the first for which `before` is false. It has no branch to mispredict.
template <typename Item, typename Before>
RSD2_INLINE int32_t count_before(const Item* items, int32_t count, const Before& before) {
  int32_t first = 0;
  for (; count > 1; count -= count / 2) first += before(items[first + count / 2 - 1]) * (count / 2);
  return first + (count == 1 && before(items[first]));
}

// The boxes of one label, filed into levels by size, into rows by their centre's y, and within a row by its x.
// Rotated boxes are filed by their bounds.
template <typename T, bool kRotated>
class Suppressor {
 public:
  Suppressor(const T* boxes, const Rotated* rotated, double* scores, const std::vector<int32_t>& members,
             const NmsOptions& options, int64_t threads)
      : boxes_(boxes), rotated_(rotated), results_(scores), options_(options),
        room_(members.size() + kLanes + kKeptNeighbours) {
    double largest = 0;
    for (const int32_t i : members) largest = greater(largest, side(input(i)));
    std::map<int, std::vector<int32_t>> by_size;
    for (const int32_t i : members) {
      const double own = side(input(i));
      by_size[4 * own > largest ? 0 : std::ilogb(largest / own) / 2].push_back(i);
    }
    for (const auto& [level, indices] : by_size) file_level(indices, threads);
    for (int32_t i = count_; i < count_ + kLanes; ++i) x1_[i] = y1_[i] = x2_[i] = y2_[i] = 0, score_[i] = kDropped;
  }

  RSD2_INLINE void run() {
    std::vector<Step> path;
    for (int32_t start = 0; start < count_; ++start) {
      for (path.push_back({start, 0, kUnknown}); !path.empty();) {
        Step& step = path.back();
        if (score_[step.at] == kDropped) {
          path.pop_back();
          continue;
        }
        if (step.end == kUnknown) step.end = find_neighbours(step.at, step.begin);
        const int32_t best = best_of(step);
        if (best == step.at) {
          settle(step);
          path.pop_back();
        } else {  // the list is kept for the way back, while there is room
          const int32_t begin = step.end <= kKeptNeighbours ? step.end : step.begin;
          if (begin == step.begin) step.end = kUnknown;
          path.push_back({best, begin, kUnknown});
        }
      }
    }
  }

 private:
  struct Step {
    int32_t at, begin, end;  // a box, and its part of the list of neighbours
  };

  struct Key {
    T x;  // of the centre
    int32_t index;
  };

  struct Row {
    int64_t number;
    int32_t begin, count;
  };

  struct Level {
    double largest = 0, smallest = HUGE_VAL, rows_per_pixel = 0;
    std::vector<Row> rows;

    RSD2_INLINE int64_t row_of(double y) const { return int64_t(lesser(greater(-1e18, y * rows_per_pixel), 1e18)); }
  };

  static RSD2_INLINE double side(const Box& box) { return greater(box.x2 - box.x1, box.y2 - box.y1); }
  static RSD2_INLINE double middle(double low, double high) { return 0.5 * low + 0.5 * high; }
  static RSD2_INLINE T narrow(double x) {
    constexpr double kMost = std::numeric_limits<T>::max();
    return T(lesser(greater(x, -kMost), kMost));
  }

  RSD2_INLINE Box input(int32_t i) const {
    const T* box = boxes_ + 4 * int64_t(i);
    return {box[0], box[1], box[2], box[3]};
  }

  RSD2_INLINE Box filed(int32_t i) const { return {x1_[i], y1_[i], x2_[i], y2_[i]}; }

  void file_level(const std::vector<int32_t>& indices, int64_t threads) {
    Level& level = levels_.emplace_back();
    for (const int32_t i : indices) {
      level.largest = greater(level.largest, side(input(i)));
      level.smallest = lesser(level.smallest, side(input(i)));
    }
    level.rows_per_pixel = 1 / (greater(4 * reach_, 0.5) * level.largest);  // so a search spans one row or two
    const auto row_of = [&](int32_t i) { return level.row_of(middle(input(i).y1, input(i).y2)); };
    std::unordered_map<int64_t, int32_t> cursors;
    for (const int32_t i : indices) ++cursors[row_of(i)];
    for (const auto& [number, count] : cursors) level.rows.push_back({number, 0, count});
    std::sort(level.rows.begin(), level.rows.end(), [](const Row& a, const Row& b) { return a.number < b.number; });
    for (Row& row : level.rows) {
      cursors[row.number] = row.begin = count_;
      count_ += row.count;
    }
    for (const int32_t i : indices) keys_[cursors[row_of(i)]++] = {narrow(middle(input(i).x1, input(i).x2)), i};

    parallel_for(int64_t(level.rows.size()), threads, [&](int64_t number) RSD2_LAMBDA {
      const Row& row = level.rows[number];
      std::sort(&keys_[row.begin], &keys_[row.begin] + row.count, [](const Key& a, const Key& b) { return a.x < b.x; });
      for (int32_t i = row.begin; i < row.begin + row.count; ++i) {
        const T* box = boxes_ + 4 * int64_t(keys_[i].index);
        x1_[i] = box[0], y1_[i] = box[1], x2_[i] = box[2], y2_[i] = box[3];
        score_[i] = std::exchange(results_[keys_[i].index], kDropped);
      }
    });
  }

  // Lists the open boxes that `at` would suppress, from `found` on, and returns the list's end.
  // At IoU t, sides are within a factor of t, and centres within (1 - t) / (1 + t) of the mean of the two sides.
  RSD2_INLINE int32_t find_neighbours(int32_t at, int32_t found) {
    const Box box = filed(at);
    const double x = middle(box.x1, box.x2), y = middle(box.y1, box.y2);
    for (const Level& level : levels_) {
      if (level.largest < gate_ * side(box) || side(box) < gate_ * level.smallest) continue;
      const double across = reach_ * (box.x2 - box.x1 + level.largest), down = reach_ * (box.y2 - box.y1 + level.largest);
      const T left = narrow(x - across), right = narrow(x + across);
      const int64_t top = level.row_of(y - down), bottom = level.row_of(y + down);
      const int32_t rows = int32_t(level.rows.size());
      int32_t number = count_before(level.rows.data(), rows, [&](const Row& row) { return row.number < top; });
      for (; number < rows && level.rows[number].number <= bottom; ++number) {
        const Row& row = level.rows[number];
        int32_t next = row.begin + count_before(&keys_[row.begin], row.count, [&](const Key& key) { return key.x < left; });
        for (const int32_t end = row.begin + row.count; next < end && keys_[next].x <= right; next += kLanes) {
          found = scan(box, at, next, end, found);
        }
      }
    }
    return found;
  }

  // Tests kLanes boxes at once. Those from `end` on belong to another row.
  RSD2_INLINE int32_t scan(const Box& box, int32_t at, int32_t first, int32_t end, int32_t found) {
    const T *x1 = &x1_[first], *y1 = &y1_[first], *x2 = &x2_[first], *y2 = &y2_[first];
    const double* score = &score_[first];
    double overlaps[kLanes];
    int32_t counts[kLanes];
#pragma omp simd
    for (int32_t i = 0; i < kLanes; ++i) {
      overlaps[i] = iou(box, Box{x1[i], y1[i], x2[i], y2[i]});
      const bool is_near = kRotated ? overlaps[i] > 0 : suppresses(overlaps[i], options_);
      counts[i] = (first + i < end) & (first + i != at) & (score[i] != kDropped) & is_near;
    }
    for (int32_t i = 0; i < kLanes; ++i) {
      if (kRotated && counts[i]) {  // in one order whoever asks, or rounding could make two boxes disagree
        const int32_t one = keys_[at].index, other = keys_[first + i].index;
        overlaps[i] = iou(rotated_[lesser(one, other)], rotated_[greater(one, other)]);
        counts[i] = suppresses(overlaps[i], options_);
      }
      neighbours_[found] = first + i;
      overlaps_[found] = overlaps[i];
      found += counts[i];
    }
    return found;
  }

  RSD2_INLINE int32_t best_of(const Step& step) const {
    int32_t best = step.at;
    double highest = score_[best];
    for (int32_t i = step.begin; i < step.end; ++i) highest = greater(highest, score_[neighbours_[i]]);
    for (int32_t i = step.begin; i < step.end; ++i) {
      const int32_t other = neighbours_[i];
      if (score_[other] == highest && outranks(highest, keys_[other].index, score_[best], keys_[best].index)) best = other;
    }
    return best;
  }

  RSD2_INLINE void settle(const Step& step) {
    results_[keys_[step.at].index] = std::exchange(score_[step.at], kDropped);
    for (int32_t i = step.begin; i < step.end; ++i) {
      double& score = score_[neighbours_[i]];
      if (score != kDropped) score = decay(score, overlaps_[i], options_);
    }
  }

  const T* const boxes_;
  const Rotated* const rotated_;
  double* const results_;
  const NmsOptions options_;
  const size_t room_;
  // The least IoU of two neighbours' bounds. The margin absorbs rounding.
  const double gate_ = kRotated ? 0 : options_.iou_threshold * 0.999;
  const double reach_ = (1 - gate_) / (1 + gate_) / 2;
  std::vector<Level> levels_;
  int32_t count_ = 0;
  Buffer<Key> keys_{room_};
  Buffer<T> x1_{room_}, y1_{room_}, x2_{room_}, y2_{room_};
  Buffer<double> score_{room_};  // kDropped once a box is dropped or settled
  Buffer<int32_t> neighbours_{room_};
  Buffer<double> overlaps_{room_};
};

template <bool kRotated, typename T>
const char* suppress(const Context& context, const T* boxes, const Rotated* rotated, double* scores, const int64_t* labels,
                     int64_t count, const NmsOptions& options) {
  if (count > 2'000'000'000) return "more than 2,000,000,000 boxes";
  std::unordered_map<int64_t, std::vector<int32_t>> by_label;
  for (int64_t i = 0; i < count; ++i) {
    const T* box = boxes + 4 * i;
    if (scores[i] < options.score_threshold) {
      scores[i] = kDropped;
    } else if (box[2] > box[0] && box[3] > box[1]) {  // a box with no area overlaps nothing, and keeps its score
      by_label[labels[i]].push_back(int32_t(i));
    }
  }
  std::vector<const std::vector<int32_t>*> groups;
  for (const auto& group : by_label) groups.push_back(&group.second);
  // The threads share out the labels or, where there is just one, the sorting of its rows.
  const int64_t threads = count < kSerialBelow ? 1 : context.threads;
  return parallel_for(int64_t(groups.size()), threads, [&](int64_t group) RSD2_LAMBDA {
    Suppressor<T, kRotated>(boxes, rotated, scores, *groups[group], options, groups.size() == 1 ? threads : 1).run();
  });
}

template <typename T>
const char* suppress_rotated(const Context& context, const T* boxes, double* scores, const int64_t* labels, int64_t count,
                             const NmsOptions& options) {
  std::vector<Rotated> rotated(count);
  std::vector<double> bounds;
  bounds.reserve(4 * count);
  for (int64_t i = 0; i < count; ++i) {
    rotated[i] = Rotated::at(boxes + 5 * i);
    const Box box = rotated[i].bounds();
    for (const double side : {box.x1, box.y1, box.x2, box.y2}) bounds.push_back(clamped(side, -1e150, 1e150));  // areas stay finite
  }
  return suppress<true>(context, bounds.data(), rotated.data(), scores, labels, count, options);
}

}  // namespace
}  // namespace rsd2

const char* rsd2_soft_nms(const rsd2::Context* context, const void* boxes, int64_t rotated, double* scores,
                          const int64_t* labels, int64_t count, const rsd2::NmsOptions* options) {
  return rsd2::with_type(*context, [&](auto zero) {
    const auto* typed = static_cast<const decltype(zero)*>(boxes);
    return rotated ? rsd2::suppress_rotated(*context, typed, scores, labels, count, *options)
                   : rsd2::suppress<false>(*context, typed, nullptr, scores, labels, count, *options);
  });
}

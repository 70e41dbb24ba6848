// Soft-NMS with no global queue. Scores only fall, so a box that outranks all its open neighbours would be picked
// before any of them: it can be settled at once. Starting anywhere, the search climbs to such a box, settles it and
// steps back. A spatial index finds the neighbours, so the work stays local and grows in step with the boxes.
#include <algorithm>
#include <map>
#include <unordered_map>
#include <utility>
#include <vector>

#include "runtime.h"

namespace rsd2 {
namespace {

// The boxes of one label. They are filed by size into levels, then into rows by y1, and within a row by x1.
template <typename T>
class Suppressor {
 public:
  RSD2_INLINE Suppressor(const T* boxes, double* scores, const std::vector<int32_t>& members, const NmsOptions& options)
      : results_(scores), options_(options) {
    file(boxes, members);
  }

  RSD2_INLINE void run() {
    std::vector<int32_t> path;
    for (int32_t start = 0; start < int32_t(index_.size()); ++start) {
      for (path.push_back(start); !path.empty();) {
        const int32_t at = path.back();
        if (score_[at] == kDropped) {  // dropped, or settled
          path.pop_back();
          continue;
        }
        const int32_t best = find_neighbours(at);
        if (best != at) {
          path.push_back(best);
          continue;
        }
        results_[index_[at]] = score_[at];
        score_[at] = kDropped;
        for (const auto& [other, overlap] : neighbours_) score_[other] = decay(score_[other], overlap, options_);
      }
    }
  }

 private:
  struct Row {
    double number;  // y1 over the level's side, rounded down
    int32_t begin, end;
  };

  struct Level {
    double side = 0;  // of its largest box
    double smallest = HUGE_VAL;
    std::vector<Row> rows;
  };

  struct Entry {
    T x1;
    int32_t index;
  };

  static RSD2_INLINE double side_of(const Box& box) { return greater(box.x2 - box.x1, box.y2 - box.y1); }
  static RSD2_INLINE Box box_at(const T* boxes, int64_t i) { return {boxes[4 * i], boxes[4 * i + 1], boxes[4 * i + 2], boxes[4 * i + 3]}; }

  void file(const T* boxes, const std::vector<int32_t>& members) {
    std::map<int, std::vector<int32_t>> by_size;
    for (const int32_t i : members) {
      const Box box = box_at(boxes, i);
      // A box with no area overlaps nothing, and keeps its score.
      if (box.x2 > box.x1 && box.y2 > box.y1) by_size[std::ilogb(side_of(box)) >> 1].push_back(i);
    }
    for (auto* column : {&x1_, &y1_, &x2_, &y2_}) column->reserve(members.size());
    index_.reserve(members.size());
    score_.reserve(members.size());
    for (const auto& [exponent, indices] : by_size) file_level(boxes, indices);
  }

  void file_level(const T* boxes, const std::vector<int32_t>& indices) {
    Level& level = levels_.emplace_back();
    for (const int32_t i : indices) {
      const double side = side_of(box_at(boxes, i));
      level.side = greater(level.side, side);
      level.smallest = lesser(level.smallest, side);
    }
    std::unordered_map<double, std::vector<Entry>> rows;
    for (const int32_t i : indices) rows[std::floor(boxes[4 * int64_t(i) + 1] / level.side)].push_back({boxes[4 * int64_t(i)], i});
    for (const auto& row : rows) level.rows.push_back({row.first, 0, 0});
    std::sort(level.rows.begin(), level.rows.end(), [](const Row& a, const Row& b) { return a.number < b.number; });
    for (Row& row : level.rows) {
      std::vector<Entry>& entries = rows[row.number];
      std::sort(entries.begin(), entries.end(), [](const Entry& a, const Entry& b) { return a.x1 < b.x1; });
      row.begin = int32_t(index_.size());
      for (const Entry& entry : entries) {
        const T* box = boxes + 4 * int64_t(entry.index);
        x1_.push_back(box[0]), y1_.push_back(box[1]), x2_.push_back(box[2]), y2_.push_back(box[3]);
        index_.push_back(entry.index);
        score_.push_back(std::exchange(results_[entry.index], kDropped));
      }
      row.end = int32_t(index_.size());
    }
  }

  // Lists the open boxes that `at` would suppress, and returns the best of them and itself.
  RSD2_INLINE int32_t find_neighbours(int32_t at) {
    const Box box{x1_[at], y1_[at], x2_[at], y2_[at]};
    // To reach IoU t, boxes share t of the larger width and of the larger height. The margin absorbs rounding.
    const double gate = options_.iou_threshold * 0.999, side = side_of(box);
    const double width = gate * (box.x2 - box.x1), height = gate * (box.y2 - box.y1);
    neighbours_.clear();
    for (const Level& level : levels_) {
      if (level.side < gate * side || side < gate * level.smallest) continue;
      const double reach = (1 - gate) * level.side * 1.001;
      const double top = std::floor((box.y1 - reach) / level.side), bottom = std::floor((box.y2 - height) / level.side);
      auto row = std::partition_point(level.rows.begin(), level.rows.end(), [&](const Row& r) { return r.number < top; });
      for (; row != level.rows.end() && row->number <= bottom; ++row) {
        const int32_t begin = first_beyond(row->begin, row->end, box.x1 - reach);
        scan(box, at, begin, first_beyond(begin, row->end, std::nextafter(box.x2 - width, HUGE_VAL)));
      }
    }
    int32_t best = at;
    for (const auto& [other, overlap] : neighbours_) {
      if (outranks(score_[other], index_[other], score_[best], index_[best])) best = other;
    }
    return best;
  }

  // The first box of a row's part whose x1 is at least x.
  RSD2_INLINE int32_t first_beyond(int32_t begin, int32_t end, double x) const {
    int32_t count = end - begin;
    for (; count > 1; count -= count / 2) begin += x1_[begin + count / 2 - 1] < x ? count / 2 : 0;
    return begin + (count == 1 && x1_[begin] < x);
  }

  RSD2_INLINE void scan(const Box& box, int32_t at, int32_t begin, int32_t end) {
    constexpr int32_t kChunk = 64;
    double overlaps[kChunk];
    for (; begin < end; begin += kChunk) {
      const int32_t count = lesser(kChunk, end - begin);
      const T *x1 = &x1_[begin], *y1 = &y1_[begin], *x2 = &x2_[begin], *y2 = &y2_[begin];
      const double* score = &score_[begin];
#pragma omp simd
      for (int32_t i = 0; i < count; ++i) {
        const double overlap = iou(box, Box{x1[i], y1[i], x2[i], y2[i]});
        overlaps[i] = score[i] != kDropped ? overlap : 0;
      }
      for (int32_t i = 0; i < count; ++i) {
        if (suppresses(overlaps[i], options_) && begin + i != at) neighbours_.emplace_back(begin + i, overlaps[i]);
      }
    }
  }

  double* const results_;
  const NmsOptions options_;
  std::vector<Level> levels_;
  std::vector<T> x1_, y1_, x2_, y2_;
  std::vector<double> score_;
  std::vector<int32_t> index_;
  std::vector<std::pair<int32_t, double>> neighbours_;
};

template <typename T>
const char* suppress(const Context& context, const T* boxes, double* scores, const int64_t* labels, int64_t count,
                     const NmsOptions& options) {
  if (count > INT32_MAX) return "more than 2,147,483,647 boxes";
  std::unordered_map<int64_t, std::vector<int32_t>> by_label;
  for (int32_t i = 0; i < count; ++i) {
    if (scores[i] >= options.score_threshold) {
      by_label[labels[i]].push_back(i);
    } else {
      scores[i] = kDropped;
    }
  }
  std::vector<const std::vector<int32_t>*> groups;
  for (const auto& group : by_label) groups.push_back(&group.second);
  return parallel_for(int64_t(groups.size()), count < 512 ? 1 : context.threads, [&](int64_t group) RSD2_LAMBDA {
    Suppressor<T>(boxes, scores, *groups[group], options).run();
  });
}

}  // namespace
}  // namespace rsd2

const char* rsd2_soft_nms(const rsd2::Context* context, const void* boxes, double* scores, const int64_t* labels,
                          int64_t count, const rsd2::NmsOptions* options) {
  return rsd2::with_type(*context, [&](auto zero) {
    return rsd2::suppress(*context, static_cast<const decltype(zero)*>(boxes), scores, labels, count, *options);
  });
}

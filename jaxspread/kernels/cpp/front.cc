#include "front.h"

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>
#include <vector>

namespace jaxspread {
namespace {

using Values = std::vector<double>;

// The same limits as in front/krylov.py.
constexpr int kSteps = 400, kRestarts = 8;
constexpr double kEps = std::numeric_limits<double>::epsilon();
constexpr double kAim = 16 * kEps, kAccept = 256 * kEps, kFail = 2048 * kEps;

// Near SWAP the layer is mostly a shift, on which BiCGStab stalls. GMRES takes over there, at
// orders for which its basis is small enough.
constexpr int kBasis = 250, kCycles = 3;
constexpr std::size_t kBasisEntries = std::size_t{1} << 26;

double dot(const Values& a, const Values& b) {
  double sum[8] = {};
  std::size_t k = 0;
  for (; k + 8 <= a.size(); k += 8) {
    for (int j = 0; j < 8; ++j) sum[j] += a[k + j] * b[k + j];
  }
  for (; k < a.size(); ++k) sum[0] += a[k] * b[k];
  return ((sum[0] + sum[1]) + (sum[2] + sum[3])) + ((sum[4] + sum[5]) + (sum[6] + sum[7]));
}

double ratio(double a, double b) { return b == 0 ? 0 : a / b; }

// N is the number of levels, or 0 if that is known only at run time.
template <int N>
class Operator {
 public:
  explicit Operator(const FrontSystem& system) : s_(system), levels_(s_.bulk.size()), anchor_{1.0} {
    const Index n = levels(), pairs = n * n, g = pairs - 1;
    // Behind the end the right site of a gate is the slower index.
    auto mirrored = [n](Index pair) { return pair % n * n + pair / n; };
    auto rate = [&](Index a, Index p) { return s_.rates[s_.transposed ? p * pairs + a : a * pairs + p]; };
    for (Index k = 0; k < g * g; ++k) {
      own_.push_back(rate(k / g + 1, k % g + 1));
      behind_.push_back(rate(mirrored(k / g + 1), mirrored(k % g + 1)));
    }
    for (Index depth = 0; depth <= s_.order; ++depth) {
      const bool end = depth == s_.order;
      Values longer;
      for (Index level = end; level < n; ++level) {
        for (double rest : anchor_) longer.push_back(rest * s_.bulk[level] / (end ? 1 - s_.bulk[0] : 1));
      }
      anchor_ = longer;
    }
    size_ = anchor_.size() / (n - 1), before_.resize(g * size_), moved_.resize(g * size_);
  }

  void operator()(const Values& x, Values& out) {
    const Index n = levels(), length = anchor_.size();
    const double *ahead = x.data(), *behind = ahead + length, *site = s_.bulk.data();
    double *top = out.data(), *bottom = top + length, sum = 0;
    // The rescaling is a symmetric 2x2 matrix between the rows.
    const double same = 0.5 / s_.scale + 0.25, other = 0.5 / s_.scale - 0.25;
    each([&](Index k, Index alone, auto paired) {
      if (s_.transposed) {
        for (Index far = 0; far < n; ++far) before_[paired(far)] = same * ahead[k] + other * behind[k];
        before_[alone] = other * ahead[k] + same * behind[k];
        sum += anchor_[k] * (ahead[k] + behind[k]) / 2;
      } else {
        for (Index far = 0; far < n; ++far) before_[paired(far)] = behind[k] * site[far];
        before_[alone] = ahead[k];
        sum += (ahead[k] + behind[k]) / 2;
      }
    });
    apply_gates(before_.data(), moved_.data(), size_);
    each([&](Index k, Index alone, auto paired) {
      const double swap = (ahead[k] - behind[k]) / 2, middle = moved_[alone];
      double outer = 0;
      for (Index far = 0; far < n; ++far) outer += moved_[paired(far)] * (s_.transposed ? site[far] : 1);
      if (s_.transposed) {
        top[k] = sum + swap - middle;
        bottom[k] = sum - swap - outer;
      } else {
        top[k] = sum * anchor_[k] + swap - (same * outer + other * middle);
        bottom[k] = sum * anchor_[k] - swap - (other * outer + same * middle);
      }
    });
  }

 private:
  Index levels() const { return N ? N : levels_; }

  // The end's gate is the fastest index, without II. For each entry of a row, this gives the place
  // where the end is alone on the left site, and those where it is on the right one, by the level
  // of the farthest site.
  template <typename Body>
  void each(Body body) const {
    const Index n = levels(), g = n * n - 1, rest = size_ / n;
    for (Index end = 1; end < n; ++end) {
      if (size_ == 1) body(end - 1, end * n - 1, [=](Index far) { return far * n + end - 1; });
      for (Index near = 0; near < n; ++near) {
        for (Index k = 0, first = near * rest; k < rest; ++k) {
          body((end - 1) * size_ + first + k, g * (first + k) + end * n - 1,
               [=](Index far) { return g * (k * n + far) + near * n + end - 1; });
        }
      }
    }
  }

  // moved = before * (the product of all gates - 1), depth first so as to stay in the cache.
  void apply_gates(const double* __restrict before, double* __restrict moved, Index size) const {
    const Index pairs = levels() * levels(), g = pairs - 1;
    const double *__restrict own = own_.data(), *__restrict w = behind_.data();
    if (size <= pairs) {
      for (Index k = 0; k < g * size; k += g) {
        for (Index p = 0; p < g; ++p) {
          double sum = 0;
          for (Index a = 0; a < g; ++a) sum += before[k + a] * own[a * g + p];
          moved[k + p] = sum;
        }
      }
      if (size == 1) return;
    }
    const Index step = g * size / pairs;
    for (Index a = 0; a < pairs && size > pairs; ++a) apply_gates(before + a * step, moved + a * step, size / pairs);
    double fixed[N ? N * N : 1];
    Values flexible(N ? 0 : g);
    double* __restrict now = N ? fixed : flexible.data();
#pragma GCC ivdep
    for (Index k = step; k < 2 * step; ++k) {
      for (Index a = 0; a < g; ++a) now[a] = before[a * step + k] + moved[a * step + k];
      for (Index p = 0; p < g; ++p) {
        double sum = now[0] * w[p];
        for (Index a = 1; a < g; ++a) sum += now[a] * w[a * g + p];
        moved[p * step + k] += sum;
      }
    }
  }

  const FrontSystem& s_;
  Index levels_, size_;
  Values own_, behind_, before_, moved_, anchor_;
};

using Apply = std::function<void(const Values&, Values&)>;

Apply operator_for(const FrontSystem& system) {
  switch (system.bulk.size()) {
    case 2: return Operator<2>(system);
    case 3: return Operator<3>(system);
    case 4: return Operator<4>(system);
    default: return Operator<0>(system);
  }
}

// Adds to x the best correction from a Krylov space of the residual: one cycle of GMRES.
void minimise_residual(const Apply& apply, Values& x, const Values& residual, double goal, int most) {
  const std::size_t n = x.size();
  std::vector<Values> basis{residual}, columns;
  Values target{std::sqrt(dot(residual, residual))}, cosines, sines;
  for (double& entry : basis[0]) entry /= target[0];
  for (int j = 0; j < most && std::abs(target[j]) > goal; ++j) {
    Values next(n), column(j + 1);
    apply(basis[j], next);
    for (int i = 0; i <= j; ++i) {
      column[i] = dot(next, basis[i]);
      for (std::size_t k = 0; k < n; ++k) next[k] -= column[i] * basis[i][k];
    }
    for (int i = 0; i < j; ++i) {
      const double upper = cosines[i] * column[i] + sines[i] * column[i + 1];
      column[i + 1] = cosines[i] * column[i + 1] - sines[i] * column[i], column[i] = upper;
    }
    const double length = std::sqrt(dot(next, next)), pivot = std::hypot(column[j], length);
    cosines.push_back(ratio(column[j], pivot)), sines.push_back(ratio(length, pivot));
    column[j] = pivot;
    target.push_back(-sines[j] * target[j]), target[j] *= cosines[j];
    for (double& entry : next) entry = ratio(entry, length);
    basis.push_back(std::move(next)), columns.push_back(std::move(column));
  }
  for (int j = int(columns.size()) - 1; j >= 0; --j) {
    const double share = ratio(target[j], columns[j][j]);
    for (int i = 0; i < j; ++i) target[i] -= share * columns[j][i];
    for (std::size_t k = 0; k < n; ++k) x[k] += share * basis[j][k];
  }
}

}  // namespace

Index density_length(Index levels, Index order) {
  if (levels < 2 || levels > 256 || order < 0 || order % 2 || order * std::log2(levels) > 40) return 0;
  Index length = 2 * (levels - 1);
  while (order--) length *= levels;
  return length;
}

bool solve_front(const FrontSystem& system, double* values, const std::function<void()>& poll) {
  const std::size_t n = density_length(system.bulk.size(), system.order);
  double size = 0;
  for (std::size_t k = 0; k < n; ++k) size = std::max(size, std::abs(values[k]));
  for (std::size_t k = 0; k < n && size > 0; ++k) values[k] /= size;
  const Apply apply = [&poll, plain = operator_for(system)](const Values& x, Values& out) { poll(), plain(x, out); };
  Values x(n), residual(values, values + n), shadow, direction, image(n), turned(n);
  const double norm = dot(residual, residual);
  auto within = [&](double bound) { return dot(residual, residual) <= bound * bound * (norm + dot(x, x)); };

  auto refresh = [&] {
    apply(x, image);
    for (std::size_t k = 0; k < n; ++k) residual[k] = values[k] - image[k];
  };
  const bool has_fallback = kBasis * n <= kBasisEntries;
  bool stalled = false;
  for (int restart = 0; restart < kRestarts && !within(kAccept) && !stalled; ++restart) {
    shadow = direction = residual;
    double overlap = dot(shadow, shadow);
    for (int step = 0; step < kSteps && overlap != 0; ++step) {
      if (!(dot(residual, residual) > kAim * kAim * norm)) break;
      apply(direction, image);
      const double length = ratio(overlap, dot(shadow, image));
      for (std::size_t k = 0; k < n; ++k) residual[k] -= length * image[k];
      apply(residual, turned);
      const double damping = ratio(dot(turned, residual), dot(turned, turned));
      for (std::size_t k = 0; k < n; ++k) {
        x[k] += length * direction[k] + damping * residual[k];
        residual[k] -= damping * turned[k];
      }
      const double next = dot(shadow, residual), memory = ratio(next * length, overlap * damping);
      for (std::size_t k = 0; k < n; ++k) {
        direction[k] = residual[k] + memory * (direction[k] - damping * image[k]);
      }
      overlap = next;
    }
    refresh();
    stalled = has_fallback && !within(kAccept) && (restart > 0 || !(dot(residual, residual) < kEps * norm));
  }
  if (stalled) std::fill(x.begin(), x.end(), 0.0), refresh();
  for (int cycle = 0; stalled && cycle < kCycles && !within(kAccept); ++cycle) {
    minimise_residual(apply, x, residual, kAccept / 2 * std::sqrt(norm), kBasis);
    refresh();
  }
  for (std::size_t k = 0; k < n; ++k) values[k] = x[k] * size;
  return within(kFail) && dot(x, x) * std::pow(kEps, 1.5) <= norm;
}

}  // namespace jaxspread

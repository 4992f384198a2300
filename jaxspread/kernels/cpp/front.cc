#include "front.h"

#include <algorithm>
#include <cmath>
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

class Operator {
 public:
  explicit Operator(const FrontSystem& system)
      : s_(system), site_{s_.identity_share, 1 - s_.identity_share},
        before_(3 * s_.size), moved_(3 * s_.size), anchor_(s_.size, 1.0) {
    for (int a = 0; a < 3; ++a) {
      for (int p = 0; p < 3; ++p) g_[a][p] = s_.transposed ? s_.rates[p + 1][a + 1] : s_.rates[a + 1][p + 1];
    }
    for (Index filled = 1; filled < s_.size; filled *= 2) {
      for (Index k = 0; k < filled; ++k) {
        anchor_[filled + k] = anchor_[k] * site_[1];
        anchor_[k] *= site_[0];
      }
    }
  }

  void operator()(const Values& x, Values& out) {
    const Index n = s_.size;
    const double *ahead = x.data(), *behind = ahead + n;
    double *top = out.data(), *bottom = top + n;
    // The rescaling is a symmetric 2x2 matrix between the rows.
    const double same = 0.5 / s_.scale + 0.25, other = 0.5 / s_.scale - 0.25;
    double sum = 0;
    if (s_.transposed) {
      for (Index k = 0; k < n; ++k) {
        const double advanced = same * ahead[k] + other * behind[k];
        before_[outer(2 * k)] = before_[outer(2 * k + 1)] = advanced;
        before_[3 * k + 1] = other * ahead[k] + same * behind[k];
        sum += anchor_[k] * (ahead[k] + behind[k]) / 2;
      }
    } else {
      for (Index k = 0; k < n; ++k) {
        before_[outer(2 * k)] = behind[k] * site_[0];
        before_[outer(2 * k + 1)] = behind[k] * site_[1];
        before_[3 * k + 1] = ahead[k];
        sum += (ahead[k] + behind[k]) / 2;
      }
    }
    apply_gates(before_.data(), moved_.data(), n);
    for (Index k = 0; k < n; ++k) {
      const double low = moved_[outer(2 * k)], high = moved_[outer(2 * k + 1)], middle = moved_[3 * k + 1];
      const double swap = (ahead[k] - behind[k]) / 2;
      if (s_.transposed) {
        top[k] = sum + swap - middle;
        bottom[k] = sum - swap - (low * site_[0] + high * site_[1]);
      } else {
        top[k] = sum * anchor_[k] + swap - (same * (low + high) + other * middle);
        bottom[k] = sum * anchor_[k] - swap - (other * (low + high) + same * middle);
      }
    }
  }

 private:
  // The end's gate is the fastest index: IX, XI, XX. This finds entry k of IX followed by XX.
  Index outer(Index k) const { return k < s_.size ? 3 * k : 3 * (k - s_.size) + 2; }

  // moved = before * (the product of all gates - 1), depth first so as to stay in the cache.
  void apply_gates(const double* __restrict before, double* __restrict moved, Index size) const {
    double g[3][3];
    std::copy_n(&g_[0][0], 9, &g[0][0]);
    if (size <= 4) {
      for (Index k = 0; k < 3 * size; k += 3) {
        for (int p = 0; p < 3; ++p) {
          moved[k + p] = before[k] * g[0][p] + before[k + 1] * g[1][p] + before[k + 2] * g[2][p];
        }
      }
      if (size == 1) return;
    }
    const Index step = 3 * size / 4;
    for (int a = 0; a < 4 && size > 4; ++a) apply_gates(before + a * step, moved + a * step, size / 4);
    // The right site of these gates is the slower index, so their order is II, XI, IX, XX.
    double *__restrict y = moved + step, *__restrict x = y + step, *__restrict z = x + step;
    for (Index k = 0; k < step; ++k) {
      const double a = before[2 * step + k] + x[k], b = before[step + k] + y[k];
      const double c = before[3 * step + k] + z[k];
      x[k] += a * g[0][0] + b * g[1][0] + c * g[2][0];
      y[k] += a * g[0][1] + b * g[1][1] + c * g[2][1];
      z[k] += a * g[0][2] + b * g[1][2] + c * g[2][2];
    }
  }

  const FrontSystem s_;
  const double site_[2];
  double g_[3][3];
  Values before_, moved_, anchor_;
};

// Adds to x the best correction from a Krylov space of the residual: one cycle of GMRES.
void minimise_residual(Operator& apply, Values& x, const Values& residual, double goal, int most) {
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

bool solve_front(const FrontSystem& system, double* values) {
  const std::size_t n = 2 * system.size;
  double size = 0;
  for (std::size_t k = 0; k < n; ++k) size = std::max(size, std::abs(values[k]));
  for (std::size_t k = 0; k < n && size > 0; ++k) values[k] /= size;
  Operator apply(system);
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

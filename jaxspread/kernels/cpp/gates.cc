// Recognises the structure of a gate's matrix and packs its coefficients.
#include <algorithm>
#include <cmath>
#include <limits>

#include "layer.h"

namespace jaxspread {
namespace {

template <typename T>
bool leaves_first_alone(const T* w, Index size) {
  for (Index k = 1; k < size; ++k) {
    if (w[k] != 0 || w[k * size] != 0) return false;
  }
  return w[0] == 1;
}

// Walsh form: off the diagonal, column p holds one value where the sign of (a, p) is even and
// another where it is odd. Then output p needs only input p, the sum and one transform entry.
template <typename T>
bool pack_walsh(const T* w, std::vector<T>& packed) {
  packed.assign(48, 0);
  for (int p = 1; p < 16; ++p) {
    double sum[2] = {}, count[2] = {};
    auto parity = [p](int a) { return __builtin_parity(a & ((p & 5) << 1 | (p & 10) >> 1)); };
    for (int a = 1; a < 16; ++a) {
      if (a != p) sum[parity(a)] += w[a * 16 + p], ++count[parity(a)];
    }
    const double mean[2] = {sum[0] / count[0], sum[1] / count[1]};
    const double slack = 4 * std::numeric_limits<T>::epsilon() * (fabs(mean[0]) + fabs(mean[1]));
    for (int a = 1; a < 16; ++a) {
      if (a != p && !(fabs(w[a * 16 + p] - mean[parity(a)]) <= slack)) return false;
    }
    packed[3 * p] = w[p * 16 + p] - mean[0];
    packed[3 * p + 1] = (mean[0] + mean[1]) / 2;
    packed[3 * p + 2] = (mean[0] - mean[1]) / 2;
  }
  return true;
}

// Fourier form, the same for qutrits: away from a = p and a = -p, column p holds one value for
// each of the three phases between a and p. Three values are a constant, a cosine and a sine.
template <typename T>
bool pack_fourier(const T* w, std::vector<T>& packed) {
  packed.assign(5 * 81, 0);
  for (int p = 1; p < 81; ++p) {
    const int opposite = negated(p), d = dual(p);
    auto phase = [d](int a) { return (a * d + a / 3 * (d / 3) + a / 9 * (d / 9) + a / 27 * (d / 27)) % 3; };
    double value[3] = {};
    for (int a = 1; a < 81; ++a) {
      if (a != p && a != opposite) value[phase(a)] = w[a * 81 + p];
    }
    const double size = fabs(value[0]) + fabs(value[1]) + fabs(value[2]);
    const double slack = 4 * std::numeric_limits<T>::epsilon() * size;
    for (int a = 1; a < 81; ++a) {
      if (a != p && a != opposite && !(fabs(w[a * 81 + p] - value[phase(a)]) <= slack)) return false;
    }
    const double mean = (value[0] + value[1] + value[2]) / 3;
    packed[5 * p] = w[p * 81 + p] - value[0];
    packed[5 * p + 1] = w[opposite * 81 + p] - value[0];
    packed[5 * p + 2] = mean;
    packed[5 * p + 3] = value[0] - mean;
    packed[5 * p + 4] = (value[1] - value[2]) / std::sqrt(3.0);
  }
  return true;
}

// Whether, up to rounding, no output has a sine and all have the coefficients of the first.
template <typename T>
bool is_cosine(const std::vector<T>& packed) {
  for (int k = 5; k < 5 * 81; ++k) {
    const T common = k % 5 == 4 ? 0 : packed[5 + k % 5];
    const double slack = 4 * std::numeric_limits<T>::epsilon() * (fabs(common) + fabs(packed[7]));
    if (!(fabs(packed[k] - common) <= slack)) return false;
  }
  return true;
}

}  // namespace

template <typename T>
Gate<T> prepare_gate(const T* w, Index size, std::vector<T>& storage) {
  const Index first = leaves_first_alone(w, size);
  if (size == 16 && first && pack_walsh(w, storage)) {
    const bool uniform = std::equal(storage.begin() + 6, storage.end(), storage.begin() + 3);
    return {uniform ? Form::kUniform : Form::kWalsh, size, 1, storage.data()};
  }
  if (size == 81 && first && pack_fourier(w, storage)) {
    return {is_cosine(storage) ? Form::kCosine : Form::kFourier, size, 1, storage.data()};
  }
  if (size == 4 && first) {
    storage = {w[5], w[6], w[7], w[9], w[10], w[11], w[13], w[14], w[15]};
    // With a negative coefficient, small weights would be differences of large ones.
    const bool mirror = w[5] == w[10] && w[6] == w[9] && w[7] == w[11] && w[13] == w[14] && w[5] >= w[6];
    if (mirror) storage.insert(storage.end(), {w[6], w[13], w[5] - w[6], w[7], w[15]});
    return {mirror ? Form::kMirror : Form::kTriple, size, 1, storage.data()};
  }
  if (size == 2 || size == 4) return {Form::kSmall, size, 0, w};
  storage.clear();
  for (Index start = first; start < size; start += kOutputBlock) {
    for (Index a = first; a < size; ++a) {
      for (Index p = start; p < start + kOutputBlock; ++p) {
        storage.push_back(p < size ? w[a * size + p] : 0);
      }
    }
  }
  return {Form::kGeneral, size, first, storage.data()};
}

template <typename T>
std::vector<std::vector<Index>> sectors_of(const T* w, Index size) {
  auto links = [&](Index a, Index p) {
    const T largest = *std::max_element(w + a * size, w + (a + 1) * size);
    return !(std::abs(w[a * size + p]) <= largest * std::numeric_limits<T>::epsilon());
  };
  std::vector<std::vector<Index>> sectors;
  std::vector<bool> found(size);
  for (Index seed = 0; seed < size; ++seed) {
    if (found[seed]) continue;
    std::vector<Index>& sector = sectors.emplace_back(1, seed);
    found[seed] = true;
    for (std::size_t k = 0; k < sector.size(); ++k) {
      for (Index p = 0; p < size; ++p) {
        if (!found[p] && (links(sector[k], p) || links(p, sector[k]))) found[p] = true, sector.push_back(p);
      }
    }
  }
  return sectors;
}

template std::vector<std::vector<Index>> sectors_of(const float*, Index);
template std::vector<std::vector<Index>> sectors_of(const double*, Index);
template Gate<float> prepare_gate(const float*, Index, std::vector<float>&);
template Gate<double> prepare_gate(const double*, Index, std::vector<double>&);

}  // namespace jaxspread

// The calls that XLA makes, each for a whole batch.

#include <algorithm>
#include <new>

#include "cox.h"
#include "decay.h"
#include "donors.h"
#include "xla/ffi/api/ffi.h"

namespace {

namespace ffi = xla::ffi;

// Under `vmap` every argument gains leading axes, which have length 1 where the members share it.
template <typename Buffer>
auto member(const Buffer& buffer, ffi::Span<const int64_t> batch, int64_t number) -> decltype(buffer.typed_data()) {
  if (buffer.element_count() == 0) return nullptr;
  int64_t place = 0, stride = 1;
  for (int64_t axis = int64_t(batch.size()) - 1; axis >= 0; number /= batch[axis--]) {
    const int64_t length = buffer.dimensions()[axis];
    place += number % batch[axis] % length * stride, stride *= length;
  }
  return buffer.typed_data() + place * (buffer.element_count() / stride);
}

using Floats = ffi::Buffer<ffi::F64>;
using Codes = ffi::Buffer<ffi::S32>;
using Flags = ffi::Buffer<ffi::PRED>;

// `fit_cox` in `__init__.py` has checked the shapes. An entry or an offset that is absent has no elements.
ffi::Error fit_batch(Floats covariates, Floats counts, Floats weights, Floats offset, Codes exit, Codes entry,
                     Flags event, Flags opens, Floats start, Floats tolerance, bool efron, int64_t max_iterations,
                     ffi::Result<Floats> estimate, ffi::Result<Floats> covariance, ffi::Result<Floats> log_likelihood,
                     ffi::Result<Codes> status, ffi::Result<Codes> iterations, ffi::Result<Flags> informed,
                     ffi::Result<Floats> drift) try {
  const int64_t terms = start.dimensions().back();
  Likelihood model(exit.dimensions().back(), opens.dimensions().back(), terms, efron);
  for (int64_t b = 0; b < int64_t(status->element_count()); b++) {
    auto of = [&](const auto& buffer) { return member(buffer, status->dimensions(), b); };
    Fit fit = {of(*estimate), of(*covariance), *of(*log_likelihood), *of(*status), *of(*iterations), of(*informed),
               of(*drift)};
    std::copy_n(of(start), terms, fit.estimate);
    std::fill_n(fit.covariance, terms * terms, 0.0), std::fill_n(fit.drift, terms, 0.0);
    std::fill_n(fit.informed, terms, true);
    fit.log_likelihood = -kInfinity, fit.iterations = 0;
    const Data data = {of(covariates), of(counts), of(weights), of(offset), of(exit), of(entry), of(event), of(opens)};
    fit.status = model.read(data) ? kNotConverged : kInvalid;
    newton(model, *of(tolerance), max_iterations, fit);
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "There is not enough memory for this Cox model.");
}

// `decay_sums` in `__init__.py` has checked the shapes.
ffi::Error sum_batch(Floats nodes, Codes panel, Floats logs, Floats lived, Codes own, Codes last, Floats jumps,
                     Floats values, bool failing, bool by_slot, ffi::Result<Floats> sums) try {
  const auto shape = sums->dimensions();
  const auto batch = shape.first(shape.size() - 2);
  std::fill_n(sums->typed_data(), sums->element_count(), 0.0);
  for (int64_t b = 0; b * shape[batch.size()] * shape.back() < int64_t(sums->element_count()); b++) {
    auto of = [&](const auto& buffer) { return member(buffer, batch, b); };
    const Decay decay = {of(panel), of(own), of(last), of(logs), of(lived), of(jumps), logs.dimensions().back(),
                         jumps.dimensions().back(), shape.back(), failing, by_slot};
    for (int32_t k = 0; k < nodes.dimensions()[batch.size()]; k++) {
      add_panel(decay, k, of(nodes) + k * kNodes, of(values), of(*sums));
    }
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "There is not enough memory for these dropouts.");
}

// `draw_donors` in `__init__.py` has checked the shapes. It is `draw_until_settled` in `numerics/_donors.py`.
ffi::Error draw_batch(Floats points, Flags event, Floats counts, Floats recipients, Flags wanted, Floats limit,
                      Floats uniform, int64_t neighbors, double tied_time, ffi::Result<Codes> donor,
                      ffi::Result<Floats> size, ffi::Result<Floats> radius) try {
  const auto batch = donor->dimensions().first(donor->dimensions().size() - 1);
  const int64_t rows = counts.dimensions().back(), count = limit.dimensions().back();
  const int64_t rounds = uniform.dimensions().back();
  Donors donors(neighbors, tied_time);
  for (int64_t b = 0; b * count < int64_t(donor->element_count()); b++) {
    auto of = [&](const auto& buffer) { return member(buffer, batch, b); };
    const double *position = of(points), *own = of(recipients), *until = of(limit), *uniforms = of(uniform);
    const bool *fails = of(event), *waits = of(wanted);
    donors.read(rows, position, position + rows, position + 2 * rows, fails, of(counts));
    for (int64_t i = 0; i < count; i++) {
      Point recipient = {own[i], own[count + i], own[2 * count + i]};
      Drawn kept;
      for (int64_t round = 0; round < rounds && waits[i]; round++) {
        const Drawn drawn = donors.draw(recipient, uniforms[i * rounds + round]);
        if (round == 0) kept = drawn;
        if (drawn.donor < 0) break;
        kept.donor = drawn.donor, recipient.position = position[drawn.donor];
        if (fails[drawn.donor] || !(recipient.position < until[i])) break;
      }
      const int64_t place = b * count + i;
      donor->typed_data()[place] = kept.donor, size->typed_data()[place] = kept.size;
      radius->typed_data()[place] = kept.radius;
    }
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "There is not enough memory for these donors.");
}

}  // namespace

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* FitCox(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(FitCox, fit_batch, ffi::Ffi::Bind()
    .Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Floats>().Arg<Codes>().Arg<Codes>().Arg<Flags>().Arg<Flags>()
    .Arg<Floats>().Arg<Floats>().Attr<bool>("efron").Attr<int64_t>("max_iterations")
    .Ret<Floats>().Ret<Floats>().Ret<Floats>().Ret<Codes>().Ret<Codes>().Ret<Flags>().Ret<Floats>());

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* DecaySums(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(DecaySums, sum_batch, ffi::Ffi::Bind()
    .Arg<Floats>().Arg<Codes>().Arg<Floats>().Arg<Floats>().Arg<Codes>().Arg<Codes>().Arg<Floats>().Arg<Floats>()
    .Attr<bool>("failing").Attr<bool>("by_slot").Ret<Floats>());

extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* DrawDonors(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(DrawDonors, draw_batch, ffi::Ffi::Bind()
    .Arg<Floats>().Arg<Flags>().Arg<Floats>().Arg<Floats>().Arg<Flags>().Arg<Floats>().Arg<Floats>()
    .Attr<int64_t>("neighbors").Attr<double>("tied_time").Ret<Codes>().Ret<Floats>().Ret<Floats>());

// TMB's side of benchmarks/filters.py: the Ricker map from N = 7, with Poisson counts.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(counts);
  DATA_UPDATE(counts);  // so that a replicate needs no new tape
  PARAMETER(log_b);
  PARAMETER(log_share);
  PARAMETER(log_sd);
  PARAMETER_VECTOR(z);  // ln N, from the second census on
  Type before = log(Type(7)), loss = exp(log_share + before) - counts(0) * (log_share + before);
  for (int t = 0; t < z.size(); t++) {
    loss -= dnorm(z(t), log_b + before - exp(before), exp(log_sd), true);
    loss += exp(log_share + z(t)) - counts(t + 1) * (log_share + z(t));
    before = z(t);
  }
  return loss;
}

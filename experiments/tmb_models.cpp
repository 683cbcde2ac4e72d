// The models of benchmark_fit for TMB. Each has the parameters of sqmc's own, in the same order, as
// logs or logits where they are bounded. The rows of x are the states.
#include <TMB.hpp>

#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR given

// An autoregression, seen as a volatility if z has no columns, and otherwise through counts.
template <class Type>
Type autoregression(objective_function<Type> *given, matrix<Type> y, vector<Type> p, matrix<Type> x) {
  DATA_MATRIX(z);
  int count = p.size();
  Type phi = 2 * invlogit(p(count - 2)) - 1, sigma = exp(p(count - 1));
  Type total = dnorm(x(0), Type(0), sigma / sqrt(1 - phi * phi), true);
  for (int t = 1; t < y.rows(); t++) total += dnorm(x(t), phi * x(t - 1), sigma, true);
  if (z.cols() == 0) {
    for (int t = 0; t < y.rows(); t++) total += dnorm(y(t), Type(0), exp((p(0) + x(t)) / 2), true);
  } else {
    vector<Type> trend = z * vector<Type>(p.head(count - 2));
    for (int t = 0; t < y.rows(); t++) total += dpois(y(t), exp(trend(t) + x(t)), true);
  }
  return total;
}

template <class Type>
Type cod(objective_function<Type> *given, matrix<Type> y, vector<Type> p, matrix<Type> x) {
  DATA_MATRIX(mortality);
  DATA_MATRIX(maturity);
  DATA_MATRIX(weight);
  const double first[] = {13, 12, 10, 9, 9, 8, 7, -2, -0.5, -0.5, -0.5, -0.5, -0.5};
  vector<Type> sd = exp(vector<Type>(p.segment(5, 8)));
  Type rho = 1.2 * invlogit(p(15)) - 0.2, total = 0;
  matrix<Type> covariance(6, 6);
  covariance.fill(rho * sd(0) * sd(0));
  covariance.diagonal().fill(sd(0) * sd(0));
  density::MVNORM_t<Type> walk(covariance);
  for (int j = 0; j < 13; j++) total += dnorm(x(0, j), Type(first[j]), Type(j < 7 ? 2 : 1), true);
  for (int t = 0; t < y.rows(); t++) {
    vector<Type> alive(7);
    Type stock = 0;
    for (int age = 0; age < 7; age++) {
      Type fishing = exp(x(t, 7 + std::min(age, 5))), loss = fishing + mortality(t, age);
      alive(age) = x(t, age) - loss;
      stock += exp(x(t, age)) * maturity(t, age) * weight(t, age);
      Type caught = x(t, age) + log(fishing * (1 - exp(-loss)) / loss);
      if (!std::isnan(asDouble(y(t, age))))
        total += dnorm(y(t, age), caught, sd(3 + std::min(age, 2)), true);
      if (age < 5 && !std::isnan(asDouble(y(t, 7 + age))))
        total += dnorm(y(t, 7 + age), x(t, age) - loss / 8 + p(age), sd(age ? 7 : 6), true);
    }
    if (t + 1 == y.rows()) break;
    total += dnorm(x(t + 1, 0), p(13) + log(stock) - log(1 + exp(p(14)) * stock), sd(1), true);
    alive(5) = log(exp(alive(5)) + exp(alive(6)));
    for (int age = 1; age < 7; age++) total += dnorm(x(t + 1, age), alive(age - 1), sd(2), true);
    total -= walk(vector<Type>((x.row(t + 1) - x.row(t)).tail(6)));
  }
  return total;
}

// The last row of x is the log of the first infections, and the others are log R.
template <class Type>
Type renewal(objective_function<Type> *given, matrix<Type> y, vector<Type> p, matrix<Type> x) {
  DATA_MATRIX(delays);
  int n_days = y.rows(), n_lags = delays.rows();
  vector<Type> infections(n_days + n_lags - 1);
  for (int k = 0; k < n_lags; k++) infections(n_lags - 1 - k) = exp(x(n_days) - 0.2 * k);
  Type total = dnorm(x(n_days), Type(log(150.0)), Type(1), true);
  total += dnorm(x(0), Type(log(2.2)), Type(0.3), true);
  for (int t = 0; t < n_days; t++) {
    int now = t + n_lags - 1;
    Type pressure = 0, mean = 0;
    if (t) {
      total += dnorm(x(t), x(t - 1), exp(p(0)), true);
      for (int k = 0; k < n_lags; k++) pressure += delays(k, 0) * infections(now - 1 - k);
      infections(now) = exp(x(t)) * pressure;
    }
    for (int k = 0; k < n_lags; k++) mean += delays(k, 1) * infections(now - k);
    mean *= exp(t % 7 < 6 ? p(2 + t % 7) : -p.tail(6).sum());
    total += dnbinom2(y(t), mean, mean + mean * mean / exp(p(1)), true);
  }
  return total;
}

template <class Type>
Type field(objective_function<Type> *given, matrix<Type> y, vector<Type> p, matrix<Type> x) {
  DATA_MATRIX(distance);
  Type phi = 2 * invlogit(p(1)) - 1, total = 0;
  matrix<Type> covariance = exp(2 * p(2)) * (-distance.array() / exp(p(3))).exp();
  density::MVNORM_t<Type> sites(covariance);
  total -= sites(vector<Type>(x.row(0)));
  for (int t = 0; t < y.rows(); t++) {
    if (t) total -= density::SCALE(sites, sqrt(1 - phi * phi))(vector<Type>(x.row(t) - phi * x.row(t - 1)));
    for (int j = 0; j < y.cols(); j++)
      if (!std::isnan(asDouble(y(t, j)))) total += dpois(y(t, j), exp(p(0) + x(t, j)), true);
  }
  return total;
}

#undef TMB_OBJECTIVE_PTR
#define TMB_OBJECTIVE_PTR this

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(model);
  DATA_MATRIX(y);
  PARAMETER_VECTOR(p);
  PARAMETER_MATRIX(x);
  if (model == "Cod") return -cod(this, y, p, x);
  if (model == "Renewal") return -renewal(this, y, p, x);
  if (model == "Field") return -field(this, y, p, x);
  return -autoregression(this, y, p, x);
}

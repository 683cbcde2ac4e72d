"""Four published analyses, written as their users would write them, with loops and arrays.

Each reader takes the folder of reference data, and returns a model and its observations.
"""

import numpy as np
import pandas as pd
from scipy import stats

import sqmc
from sqmc.distributions import (
    EulerMultinomial,
    GammaWhiteNoise,
    Independent,
    MvNormal,
    NegativeBinomialByMean,
    Normal,
    Poisson,
    RoundedNormal,
)

N_AGES, N_LAGS = 7, 14


class Cod(sqmc.Model):
    """North Sea cod (Nielsen and Berg, 2014): log numbers at age, then log fishing mortality."""

    mortality: np.ndarray = sqmc.covariate()
    maturity: np.ndarray = sqmc.covariate()
    weight: np.ndarray = sqmc.covariate()
    log_q: np.ndarray = (-10.840, -9.390, -8.905, -8.661, -8.299)
    log_process_sd: np.ndarray = (-2.192, -0.690, -2.344)
    log_observation_sd: np.ndarray = (-0.277, -1.545, -2.363, -0.459, -1.268)
    a: float = 1.847
    b: float = -13.86
    rho: float = sqmc.param(0.9086, bounds=(-0.2, 1))

    def initial(self):
        means = np.concatenate([[13, 12, 10, 9, 9, 8, 7], [-2], np.full(5, -0.5)])
        return Normal(means, np.repeat([2.0, 1.0], [N_AGES, N_AGES - 1]))

    def fishing(self, x):
        return np.exp(np.append(x[N_AGES:], x[-1]))

    def transition(self, t, x):
        sd_fishing, sd_recruits, sd_survivors = np.exp(self.log_process_sd)
        numbers = np.exp(x[:N_AGES])
        survivors = numbers * np.exp(-self.fishing(x) - self.mortality[t - 1])
        stock = np.sum(numbers * self.maturity[t - 1] * self.weight[t - 1])
        mean = np.zeros(N_AGES)
        mean[0] = self.a + np.log(stock) - np.log(1 + np.exp(self.b) * stock)
        for age in range(1, N_AGES):
            alive = survivors[age - 1]
            if age == N_AGES - 1:
                alive += survivors[age]
            mean[age] = np.log(alive)
        sd = np.full(N_AGES, sd_survivors)
        sd[0] = sd_recruits
        correlation = self.rho + (1 - self.rho) * np.eye(N_AGES - 1)
        return Independent(Normal(mean, sd), MvNormal(x[N_AGES:], sd_fishing**2 * correlation))

    def observation(self, t, x):
        sd, fishing = np.exp(self.log_observation_sd), self.fishing(x)
        total = fishing + self.mortality[t]
        catch = x[:N_AGES] + np.log(fishing * (1 - np.exp(-total)) / total)
        laws = [Normal(catch[age], sd[min(age, 2)]) for age in range(N_AGES)]
        for age, log_q in enumerate(self.log_q):
            laws.append(Normal(x[age] - total[age] / 8 + log_q, sd[3] if age == 0 else sd[4]))
        return Independent(*laws)


def cod(folder):
    names = "mortality", "maturity", "weight"
    tables = {name: pd.read_csv(folder / "cod" / f"{name}.csv").to_numpy(float) for name in names}
    rows = pd.read_csv(folder / "cod" / "observations.csv")
    y = np.full((len(tables["weight"]), N_AGES + 5), np.nan)
    y[rows.year - 1963, (rows.fleet - 1) * N_AGES + rows.age - 1] = np.log(rows.value)
    return Cod(**tables), y


def _daily(law):
    masses = np.diff(law.cdf(np.arange(N_LAGS + 1)))
    return masses / masses.sum()


class Renewal(sqmc.Model):
    """An epidemic's reproduction number, and the last fortnight's infections, newest first."""

    sd: float = sqmc.param(0.05, bounds=(0, None))
    size: float = sqmc.param(20.0, bounds=(0, None))
    weekdays: np.ndarray = np.zeros(6)
    delay: float = sqmc.param(6.5, bounds=(0, None), fixed=True)
    generation = _daily(stats.gamma(1.4, scale=2.6))

    def initial(self, u):
        log_r, seeding = u.draw(Normal(np.log([2.2, 150]), [0.3, 1]))
        return np.concatenate([[log_r], np.exp(seeding - 0.2 * np.arange(N_LAGS))])

    def transition(self, t, x, u):
        log_r = u.draw(Normal(x[0], self.sd))
        infections = np.roll(x[1:], 1)
        infections[0] = np.exp(log_r) * (self.generation @ x[1:])
        return np.concatenate([[log_r], infections])

    def observation(self, t, x):
        effects = np.append(self.weekdays, -self.weekdays.sum())
        reported = _daily(stats.lognorm(0.45, scale=self.delay)) @ x[1:]
        return NegativeBinomialByMean(np.exp(effects[t % 7]) * reported, self.size)


def renewal(folder):
    return Renewal(), pd.read_csv(folder / "italy_covid.csv").confirm.to_numpy(float)


class Field(sqmc.Model):
    """Counts at sites, whose log means are correlated in space and in time."""

    distance: np.ndarray = sqmc.param(fixed=True)
    mu: float = 0.5
    phi: float = sqmc.param(0.9, bounds=(-1, 1))
    sigma: float = sqmc.param(1.5, bounds=(0, None))
    reach: float = sqmc.param(10.0, bounds=(0, None))

    def covariance(self):
        return self.sigma**2 * np.exp(-self.distance / self.reach)

    def initial(self):
        return MvNormal(np.zeros(len(self.distance)), self.covariance())

    def transition(self, t, x):
        return MvNormal(self.phi * x, (1 - self.phi**2) * self.covariance())

    def observation(self, t, x):
        return Poisson(np.exp(self.mu + x))


def distances(places):
    return np.linalg.norm(places[:, None] - places, axis=2)


def field(folder, n_sites):
    table = pd.read_csv(folder / "crested_tit.csv").to_numpy(float)[:n_sites]
    return Field(distance=distances(table[:, :2])), table[:, 2:].T


class Towns(sqmc.EulerModel):
    """Measles in coupled towns (He, Ionides and King, 2010). Each has S, E, I and new cases."""

    max_dt: float = 1 / 365.25
    population: np.ndarray = sqmc.time_table()
    births: np.ndarray = sqmc.time_table()
    gravity: np.ndarray = sqmc.param(fixed=True)
    coupling: float = 100.0
    #: By name, a parameter's value in each town.
    estimates: np.ndarray = sqmc.param(fixed=True)
    names = "mu sigma gamma rho R0 amplitude alpha iota cohort psi S_0 E_0 I_0 sigmaSE"

    def town(self, k):
        return dict(zip(self.names.split(), self.estimates[k], strict=True))

    def initial(self):
        state = []
        for k, size in enumerate(sqmc.interpolate(self.population, self.start_time)):
            state += [np.round(size * self.town(k)[name]) for name in ("S_0", "E_0", "I_0")] + [0]
        return np.array(state)

    def substep(self, t, j, x, u):
        now, dt = self.clock(t, j)
        sizes = sqmc.interpolate(self.population, now)
        birth_rates = sqmc.interpolate(self.births, now)
        day = 365.25 * (now - np.floor(now))
        in_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356
        old, new = x.reshape(-1, 4), np.zeros((len(sizes), 4))
        for k, (s, e, i, cases) in enumerate(old):
            p = self.town(k)
            season = 1 + p["amplitude"] * 0.2411 / 0.7589 if in_term else 1 - p["amplitude"]
            beta = p["R0"] * season * (1 - np.exp(-(p["gamma"] + p["mu"]) * dt)) / dt
            force = (i + p["iota"]) ** p["alpha"] / sizes[k]
            for v in range(len(sizes)):
                if v != k:
                    gap = old[v, 2] / sizes[v] - i / sizes[k]
                    force += self.coupling * self.gravity[k, v] * gap / sizes[k]
            force = beta * max(force, 0.0) * u.draw(GammaWhiteNoise(p["sigmaSE"], dt)) / dt
            intake = (1 - p["cohort"]) * dt
            if abs(day / 365.25 - 251 / 365) < dt / 2:
                intake += p["cohort"]
            born = u.draw(Poisson(birth_rates[k] * intake))
            from_s = u.draw(EulerMultinomial(s, (force, p["mu"]), dt))
            from_e = u.draw(EulerMultinomial(e, (p["sigma"], p["mu"]), dt))
            from_i = u.draw(EulerMultinomial(i, (p["gamma"], p["mu"]), dt))
            new[k, :3] = (
                s + born - sum(from_s),
                e + from_s[0] - sum(from_e),
                i + from_e[0] - sum(from_i),
            )
            new[k, 3] = from_i[0] + (cases if j > 0 else 0)
        return new.ravel()

    def observation(self, t, x):
        laws = []
        for k, cases in enumerate(x[3::4]):
            p = self.town(k)
            mean = p["rho"] * cases
            sd = np.sqrt(mean * (1 - p["rho"] + p["psi"] ** 2 * mean))
            laws.append(RoundedNormal(mean, sd, 1e-18))
        return Independent(*laws)


def towns(folder, n_towns=20):
    read = {path.stem: pd.read_csv(path) for path in (folder / "towns").glob("*.csv")}
    names = list(read["estimates"].town[:n_towns])
    cases = read["cases"].pivot(index="date", columns="town", values="cases")[names]
    dates = pd.to_datetime(cases.index)
    times = 1950 + (dates - pd.Timestamp("1950-01-01")).days.to_numpy() / 365.25
    kept = (times > 1950) & (times < 1952)
    yearly = read["demography"].pivot(index="year", columns="town").dropna()
    years, sizes = yearly.index.to_numpy(float), yearly["pop"][names].to_numpy(float)
    gaps = distances(read["coordinates"].set_index("town").loc[names].to_numpy())
    apart, shares = ~np.eye(n_towns, dtype=bool), sizes.mean(axis=0) / sizes.mean()
    gravity = apart * np.outer(shares, shares) * gaps[apart].mean() / (gaps + ~apart)
    model = Towns(
        times=times[kept],
        start_time=times[kept][0] - 7 / 365.25,
        population=np.column_stack([years, sizes]),
        births=np.column_stack([years + 4.5, yearly["births"][names]]),  # As they start school.
        gravity=gravity,
        estimates=read["estimates"][Towns.names.split()].to_numpy()[:n_towns],
    )
    return model, cases.to_numpy(float)[kept]

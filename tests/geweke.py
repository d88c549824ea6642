"""Geweke's joint test: from the prior, alternate a draw of y with a step, and stay at the prior.

The chains are independent and start from exact prior draws, so their spread gives the errors.
"""

from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import svjax
from svjax.models.sv.moves.tables import OMORI
from svjax.numerics.xla.hints import only_for

LIMIT = 4.5
MEASURE = "bias", "sign", "size"


def two_piece(skew, nu=None, xp=np):
    """Hansen's a and b: b * z + a has the halves of a standard t, stretched by 1 -+ skew."""
    mean_size = (2 / np.pi) ** 0.5
    if nu is not None:
        gammaln = special.gammaln if xp is np else jax.scipy.special.gammaln
        mean_size = xp.sqrt((nu - 2) / np.pi) * xp.exp(gammaln((nu - 1) / 2) - gammaln(nu / 2))
    a = 2 * skew * mean_size
    return a, xp.sqrt(1 + 3 * skew**2 - a**2)


def measure_mean(params, h, z, xp=np):
    bias, sign, size = (getattr(params, f"realized_{name}")[..., None] for name in MEASURE)
    return bias + h + sign * z / xp.sqrt(1 + z**2) + size * xp.log1p(z**2)


def law(prior):
    match prior:
        case svjax.Normal(mean, sd):
            return stats.norm(mean, sd)
        case svjax.MultivariateNormal(mean, cov):
            return stats.multivariate_normal(mean, cov)
        case svjax.Beta(a, b):
            return stats.beta(a, b, loc=-1, scale=2)
        case svjax.ChiSquared(scale):
            return stats.chi2(1, scale=scale)
        case svjax.Gamma(shape, rate):
            return stats.gamma(shape, scale=1 / rate)
        case svjax.InverseGamma(shape, scale):
            return stats.invgamma(shape, scale=scale)
        case svjax.Exponential(rate):
            return stats.expon(loc=2, scale=1 / rate)


def laws(model):
    names = "mu", "phi", "sigma2", "nu", "rho", "skew", "ged_shape"
    found = {name: law(getattr(model, name)) for name in names}
    if model.realized is not None:
        found |= {f"realized_{name}": law(getattr(model.realized, name)) for name in MEASURE}
        found["realized_sd"] = stats.expon(scale=1 / model.realized.sd.rate)
    found["sigma"] = model.sigma and stats.expon(scale=1 / model.sigma.rate)
    if isinstance(model.phi, svjax.Normal):
        mean, sd = model.phi.mean, model.phi.sd
        found["phi"] = stats.truncnorm((-1 - mean) / sd, (1 - mean) / sd, mean, sd)
    return {name: each for name, each in found.items() if each is not None}


def beta_law(prior, k):
    if isinstance(prior, svjax.Normal):
        return np.full(k, prior.mean), prior.sd * np.eye(k)
    return prior.mean, np.linalg.cholesky(prior.cov)


def start_law(model, mu, phi, sigma):
    if isinstance(model.h0, svjax.Normal):
        return model.h0.mean, model.h0.sd
    return mu, sigma * np.sqrt(1 / (1 - phi**2) if model.h0 is None else model.h0)


def prior_states(model, n, X, chains, rng, Z=None, gaps=(), own=None):
    values = {name: each.rvs(chains, random_state=rng) for name, each in laws(model).items()}
    for name, prior in model.fields().items():
        if isinstance(prior, svjax.Fixed):
            values[name] = np.full((chains, *np.shape(prior.value)), prior.value)
    mu, phi = values.get("mu", 0), values["phi"]
    sigma = values["sigma"] if model.sigma else np.sqrt(values["sigma2"])
    mean, sd = start_law(model, mu, phi, sigma)
    path = [mean + sd * rng.normal(size=chains)]
    for day in range(n):
        eta = rng.normal(size=chains)
        if "skew" in values and "rho" in values and day and day - 1 not in gaps:
            skew, rho, (a, b) = values["skew"], values["rho"], two_piece(values["skew"])
            side = np.where(rng.random(chains) < (1 - skew) / 2, skew - 1, skew + 1)
            eta = rho * (side * np.abs(rng.normal(size=chains)) - a) / b + np.sqrt(1 - rho**2) * eta
        path.append(mu + phi * (path[-1] - mu) + sigma * eta)
    nu, tau, beta = values.get("nu"), None, None
    if nu is not None:
        tau = (nu[:, None] / 2 - 1) / rng.gamma(nu[:, None] / 2, size=(chains, n))
    if X is not None:
        mean, root = beta_law(model.beta, X.shape[1])
        beta = mean + rng.normal(size=(chains, len(mean))) @ root.T
    realized = model.realized and np.ones(n)
    y = np.linspace(1, 2, n) if own is None else own.of(np.linspace(1, 2, n))
    first = svjax.init(y, model, X=X, Z=Z, realized=realized)
    tuning = first.tuning._replace(help_left=0 * first.tuning.help_left)  # help would hide a fault
    tuning = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (chains, *leaf.shape)), tuning)
    for name, prior in own.priors.items() if own else ():
        values[name] = law(prior).rvs(chains, random_state=rng)
    params = first.params._replace(**{k: values[k] for k in first.params.present() if k in values})
    params = params._replace(sigma=sigma, beta=beta)
    h = np.stack(path[1:], axis=1)
    if Z is not None:
        if (gamma := values.get("gamma")) is None:
            mean, root = beta_law(model.gamma, Z.shape[1])
            gamma = mean + rng.normal(size=(chains, len(mean))) @ root.T
        params, tuning = params._replace(gamma=gamma), tuning._replace(effect=gamma @ Z.T)
        h = h + gamma @ Z.T
    return svjax.State(params, h, path[0], tau, tuning)


def poorly_tuned(states, rng):
    """Any fixed tuning must be valid: off centre, wrongly correlated and skewed, for another h."""
    tuning, days = states.tuning, states.h.shape[1]
    profile = tuning.profile._replace(
        mean=tuning.profile.mean + 0.7 * rng.normal(size=days),
        variance=tuning.profile.variance + rng.uniform(0, 1, days),
        updates=tuning.profile.updates + 1000,
    )
    tuning = tuning._replace(
        mean=tuning.mean - 0.4,
        cov=tuning.cov + 0.2,
        third=tuning.third + np.resize([-0.8, 0.5], tuning.third.shape[1]),
        updates=tuning.updates + 1000,
        profile=profile,
        cycle=1.0 + np.arange(len(states.h)) % 1597,
    )

    def poorly_laid(line, stage):
        junk = [each + 0.1 * rng.normal(size=each.shape[1:]) for each in line[:3]]
        return type(line)(*junk, line.root + 0.3 * np.eye(line.root.shape[1]), stage)

    if tuning.line is not None:
        tuning = tuning._replace(line=poorly_laid(tuning.line, tuning.updates // 32))
    if (own := tuning.own) is not None:
        line = poorly_laid(own.line, (tuning.updates - 16) // 64)
        refusals = 1.0 * (np.arange(len(states.h)) % 2)  # half of the chains also draw bridges
        own = own._replace(line=line, mean=own.mean + 0.3, refusals=refusals)
        tuning = tuning._replace(own=own._replace(updates=profile.updates))
    return states._replace(tuning=tuning)


def draw_skewed_errors(state, key):
    """Each shock by inversion on a grid, given tomorrow's innovation."""
    mu, phi, sigma, nu, rho, skew = attrgetter("mu", "phi", "sigma", "nu", "rho", "skew")(
        state.params
    )
    a, b = two_piece(skew, xp=jnp)
    edges = jnp.linspace(-6, 6, 241)
    normal = (edges[1:] + edges[:-1]) / 2
    stretch = 1 + skew * jnp.sign(normal)
    log_density = jnp.broadcast_to(jnp.log(stretch) - normal**2 / 2, (len(state.h), len(normal)))
    if rho is not None:
        centred = state.h_base - (0 if mu is None else mu)
        own = (centred[1:] - phi * centred[:-1])[:, None] / sigma - rho * (stretch * normal - a) / b
        log_density = log_density.at[:-1].add(-(own**2) / (2 * (1 - rho**2)))
    density = jnp.exp(log_density - log_density.max(axis=1, keepdims=True))
    below = jnp.pad(jnp.cumsum(density, axis=1), ((0, 0), (1, 0)))
    levels = jax.random.uniform(key, state.h.shape) * density.sum(axis=1)
    v = jax.vmap(jnp.interp, (0, 0, None))(levels, below, edges + skew * jnp.abs(edges))
    a, b = two_piece(skew, nu, jnp)
    return (v * (1 if nu is None else jnp.sqrt(state.tau)) - a) / b * jnp.exp(state.h / 2)


def draw_measure(state, errors, key):
    mean = measure_mean(state.params, state.h, errors * jnp.exp(-state.h / 2), jnp)
    return jnp.exp(mean + state.params.realized_sd * jax.random.normal(key, mean.shape))


def draw_errors(state, key, exact=True):
    if state.params.skew is not None:
        return draw_skewed_errors(state, key)
    if (shape := state.params.ged_shape) is not None:  # without leverage
        z = jax.random.generalized_normal(key, shape, state.h.shape)
        log_gamma = jax.scipy.special.gammaln
        return z * jnp.exp((state.h + log_gamma(1 / shape) - log_gamma(3 / shape)) / 2)
    mu, phi, sigma, rho = attrgetter("mu", "phi", "sigma", "rho")(state.params)
    normal_key, component_key = jax.random.split(key)
    shock = jax.random.normal(normal_key, state.h.shape)
    if not exact:
        component = jax.random.choice(component_key, 10, state.h.shape, p=jnp.array(OMORI.weight))
        mean, variance = jnp.array(OMORI.mean)[component], jnp.array(OMORI.variance)[component]
        shock = jnp.exp((mean + jnp.sqrt(variance) * shock) / 2)
    if rho is not None:
        centred = state.h_base - (0 if mu is None else mu)
        eta = (centred[1:] - phi * centred[:-1]) / sigma
        shock = shock.at[:-1].set(rho * eta + jnp.sqrt(1 - rho**2) * shock[:-1])
    return shock * jnp.exp(state.h / 2) * (1 if state.tau is None else jnp.sqrt(state.tau))


def scores(model, states, y, X, Z=None, realized=None, own=None):
    """The z-score of each check, for states and data over (chain, step). y is NaN in a gap."""
    states, y = jax.tree.map(np.asarray, (states, y))
    mu, phi, sigma, nu, rho, beta = attrgetter("mu", "phi", "sigma", "nu", "rho", "beta")(
        states.params
    )
    mu, gamma = np.zeros_like(phi) if mu is None else mu, states.params.gamma
    base = states.h if Z is None else states.h - gamma @ Z.T
    values = states.params.present() | {"sigma2": sigma**2}
    uniforms = {name: each.cdf(values[name]) for name, each in laws(model).items()}
    centred = np.concatenate([states.h0[..., None], base], axis=-1) - mu[..., None]
    eta = (centred[..., 1:] - phi[..., None] * centred[..., :-1]) / sigma[..., None]
    mean, sd = start_law(model, mu, phi, sigma)
    normals = {"h0": (states.h0 - mean) / sd, "eta": eta}
    normals |= {"first eta": eta[..., 0], "last eta": eta[..., -1]}
    shock = (y if beta is None else y - beta @ X.T) * np.exp(-states.h / 2)
    if realized is not None:
        miss = np.log(realized) - measure_mean(states.params, states.h, shock)
        normals["measure"] = miss / states.params.realized_sd[..., None]
    if (skew := states.params.skew) is not None:
        a, b = two_piece(skew, nu)
        shock = b[..., None] * shock + a[..., None]
    if nu is not None:
        shock = shock / np.sqrt(states.tau)
        half = nu[..., None] / 2
        uniforms["tau"] = stats.gamma.cdf((half - 1) / states.tau, half)
    if (shape := states.params.ged_shape) is not None:
        errors = stats.gennorm(shape[..., None])
        shock = stats.norm.ppf(errors.cdf(shock * errors.std()))
    size = shock**2
    if skew is not None:
        skew, (a, b) = skew[..., None], two_piece(skew[..., None])
        stretch = 1 + skew * np.sign(shock)
        tail, size = stretch * stats.norm.cdf(-np.abs(shock) / stretch), (shock / stretch) ** 2
        uniforms["shock"], shock = np.where(shock < 0, tail, 1 - tail), (shock - a) / b
        if rho is not None:  # the innovations are then skewed too
            del normals["eta"], normals["last eta"]
    if rho is not None:
        rho = rho[..., None]
        pair = (shock[..., :-1], eta[..., 1:])[:: 1 if skew is None else -1]
        normals["own shock"] = (pair[0] - rho * pair[1]) / np.sqrt(1 - rho**2)
    if beta is not None:
        mean, root = beta_law(model.beta, X.shape[1])
        normals |= dict(enumerate(np.moveaxis((beta - mean) @ np.linalg.inv(root).T, -1, 0)))
    if Z is not None and not isinstance(model.gamma, svjax.Fixed):
        mean, root = beta_law(model.gamma, Z.shape[1])
        standard = np.moveaxis((gamma - mean) @ np.linalg.inv(root).T, -1, 0)
        normals |= {f"gamma {i}": each for i, each in enumerate(standard)}
    entries = {}
    for name, prior in own.priors.items() if own else ():
        if isinstance(prior, svjax.MultivariateNormal):
            standard = (values[name] - prior.mean) @ np.linalg.inv(np.linalg.cholesky(prior.cov)).T
            entries |= {f"{name} {i}": each for i, each in enumerate(np.moveaxis(standard, -1, 0))}
        else:
            entries[name] = stats.norm.ppf(law(prior).cdf(values[name]))
    uniforms |= {name: stats.norm.cdf(each) for name, each in (normals | entries).items()}
    uniforms["shock size"] = stats.chi2.cdf(size, 1)

    checks = {}
    for name, each in uniforms.items():
        checks |= {f"{name} mean": each - 0.5, f"{name} spread": (each - 0.5) ** 2 - 1 / 12}
    checks["eta lag"] = eta[..., 1:] * eta[..., :-1]
    for name in laws(model):
        checks[f"{name} with eta"] = (uniforms[name] - 0.5) * (eta**2 - 1).mean(axis=-1)
    for name in [name for name in normals if str(name).startswith("gamma")]:
        checks[f"{name} with the base"] = normals[name] * (eta * Z[:, int(name[-1])]).mean(axis=-1)
        checks[f"{name} with h0"] = normals[name] * normals["h0"]
    for name, each in entries.items():
        checks[f"{name} with the base"] = each * eta.mean(axis=-1)
        checks[f"{name} with the shocks"] = each * np.nanmean(shock, axis=-1)
        checks[f"{name} with their size"] = each * np.nanmean(size - 1, axis=-1)
    by_chain = {name: np.nanmean(c.reshape(len(c), -1), axis=1) for name, c in checks.items()}
    return {name: c.mean() / c.std() * len(c) ** 0.5 for name, c in by_chain.items()}


def joint_test(
    model,
    *,
    n=12,
    X=None,
    gaps=(),
    tuned=None,
    chains=1500,
    steps=30,
    wide=True,
    own=None,
    **options,
):
    """The checks that fail, with poor tuning or none; by default each in turn, in one program.

    `own` is one of `own_laws`.
    """
    rng = np.random.default_rng(0)
    observed = ~np.isin(np.arange(n), gaps)
    exact = options.get("exact", True)

    def values_of(state):
        return {name: getattr(state.params, name) for name in (own.priors if own else ())}

    def advance(state, key):
        data_key, step_key = jax.random.split(key)
        if own is not None:
            y = jnp.where(observed, own.draw(data_key, state.h, **values_of(state)), jnp.nan)
            state = svjax.step(state, step_key, own.of(y), model, **options)
            normal = own.normal(jax.random.fold_in(key, 2), y, state.h, **values_of(state))
            return state, (state, jnp.where(observed, normal, y) * jnp.exp(state.h / 2), None)
        errors, realized = draw_errors(state, data_key, exact), None
        if model.realized is not None:
            realized = draw_measure(state, errors, jax.random.fold_in(key, 2))
            realized = realized.at[1].set(jnp.nan)
        y = jnp.where(observed, errors + (0 if X is None else X @ state.params.beta), jnp.nan)
        state = svjax.step(state, step_key, y, model, X=X, realized=realized, **options)
        return state, (state, y, realized)

    def chain(start):
        state, key = start
        return jax.lax.scan(advance, state, jax.random.split(key, steps))[1]

    run, failed = jax.jit(lambda starts: jax.lax.map(chain, starts)), {}
    for poor in (False, True) if tuned is None else [tuned]:
        with jax.enable_x64(wide), only_for(jax.default_backend()):
            states = prior_states(model, n, X, chains, rng, options.get("Z"), gaps, own)
            states = poorly_tuned(states, rng) if poor else states
            visited, y, realized = run((states, jax.random.split(jax.random.key(0), chains)))
        assert visited.h.dtype == (np.float64 if wide else np.float32)
        for name in [
            *laws(model),
            *values_of(visited),
        ]:  # a step that does nothing would pass all else
            values = np.asarray(getattr(visited.params, name.rstrip("2")))
            assert np.mean(values[:, 0] != values[:, -1]) > 0.8, f"{name} hardly moves"
        if "Z" in options and "gamma" not in model.fixed():
            assert np.mean(np.diff(visited.params.gamma, axis=1) != 0) > 0.3, "gamma hardly moves"
        assert np.mean(visited.h[:, 0] != visited.h[:, -1]) > 0.8, "h hardly moves"
        found = failures(scores(model, visited, y, X, options.get("Z"), realized, own))
        failed |= {f"{name}{', tuned' * poor}": z for name, z in found.items()}
    return failed


def failures(z):
    return {name: round(float(value), 1) for name, value in z.items() if not abs(value) < LIMIT}

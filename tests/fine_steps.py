"""Euler's scheme on many short steps, in NumPy. It shares nothing with jaxis but the models' equations."""

import numpy as np


def euler_paths(fields, times, steps_a_year, n_paths):
    """Prices of shape (paths, dates, assets), under `Heston`, `Bates` or `SVCJ` with these fields."""
    rng, n_assets = np.random.default_rng(0), np.size(fields["spot"])

    def field(name):
        return np.reshape(fields.get(name, 0.0), (-1, 1)).astype(np.float32)

    def normals():
        return rng.standard_normal((n_assets, n_paths), np.float32)

    correlation = np.where(np.eye(n_assets), 1.0, fields.get("correlation", 0.0))
    root, rho = np.linalg.cholesky(correlation).astype(np.float32), field("spot_vol_correlation")
    jumps = np.broadcast_arrays(
        *map(field, ("spot", "jump_mean", "jump_std", "variance_jump_mean", "jump_correlation"))
    )
    _, mean, std, lift_mean, slope = jumps
    growth = field("rate") - field("jump_intensity") * (np.exp(mean + std**2 / 2) / (1 - slope * lift_mean) - 1)
    logs = np.zeros((n_assets, n_paths), np.float32)
    variance, rows = logs + field("variance"), []
    for gap in np.diff(times, prepend=0):
        n_steps = round(gap * steps_a_year)
        dt = float(gap / n_steps)
        for _ in range(n_steps):
            positive, of_price = np.maximum(variance, 0), root @ normals()
            deviation, of_variance = np.sqrt(positive * dt), rho * of_price + np.sqrt(1 - rho**2) * normals()
            logs += (growth - positive / 2) * dt + deviation * of_price
            variance += field("kappa") * (field("long_variance") - positive) * dt
            variance += field("vol_of_vol") * deviation * of_variance
            for asset, intensity in enumerate(np.broadcast_to(field("jump_intensity").ravel(), n_assets)):
                hit = rng.integers(n_paths, size=rng.poisson(intensity * dt * n_paths))
                lifts = lift_mean[asset] * rng.standard_exponential(len(hit))
                np.add.at(variance[asset], hit, lifts)
                np.add.at(logs[asset], hit, rng.normal(mean[asset] + slope[asset] * lifts, std[asset]))
        rows.append(field("spot") * np.exp(logs))
    return np.transpose(rows, (2, 0, 1)).astype(float)


def mean_and_error(samples):
    return samples.mean(axis=0), samples.std(axis=0) / len(samples) ** 0.5

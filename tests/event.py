"""The real profile event of J1713+0747, scored as ../shared/releases/README.md says."""

import tempfile
from dataclasses import dataclass, replace

import numpy as np
import pint.logging
import scipy
from pint.models import get_model
from pint.residuals import Residuals
from support import SHARED, edited

import pint_jitter as pj
from pint_jitter.noise import JitterNoise

pint.logging.setup(level="ERROR")
DIRECT = {"reader": "direct"}


@dataclass(frozen=True)
class Fitted:
    """Times are in days and the rest in microseconds. `design` is the par file's."""

    days: np.ndarray
    residuals: np.ndarray
    covariance: np.ndarray
    design: np.ndarray

    def post_fit(self, weights):
        root = np.sqrt(weights)
        solution = np.linalg.lstsq(self.design * root[:, None], self.residuals * root)[0]
        return self.residuals - self.design @ solution

    def scatter_over_error(self):
        """With the whole covariance, and the likeliest power law of red noise."""
        cycles = np.arange(1, 31)
        waves = np.exp(2j * np.pi * np.outer(self.days / np.ptp(self.days), cycles))
        others = scipy.linalg.null_space(self.design.T)
        left = self.residuals @ others

        def covariance(point):
            red = (waves * np.exp(2 * point[0]) * cycles ** -point[1] @ waves.conj().T).real
            return others.T @ (self.covariance + red) @ others

        def cost(point):
            return -scipy.stats.multivariate_normal.logpdf(left, cov=covariance(point))

        best = scipy.optimize.minimize(cost, [0, 13 / 3], bounds=[(-6, 4), (2, 7)]).x
        return np.sqrt(left @ np.linalg.solve(covariance(best), left) / len(left))


class Event:
    def __init__(self, band, names=None):
        folder = SHARED / "releases" / "j1713_event" / band
        self.archives = (
            sorted(folder / name for name in names) if names else sorted(folder.glob("*.ar"))
        )
        self.template, self.par = folder / "template.std", folder / "pulsar.par"
        plain = pj.measure(self.archives, template=self.template, algorithm="FDM", **DIRECT)
        self.plain = self.fitted([plain])
        self.weights = 1 / (np.diag(self.plain.covariance) + 0.3**2)

    def train(self, archives):
        return pj.train(archives, self.template, par=self.par, **DIRECT)

    def fitted(self, parts):
        """As PINT reads them from one tim file, in order of time."""
        model = get_model(self.par)
        with tempfile.TemporaryDirectory() as folder:
            for number, toas in enumerate(parts):
                toas.write(f"{folder}/{number}.tim")
            toas = pint.toa.get_TOAs([f"{folder}/{n}.tim" for n in range(len(parts))], model=model)
        if "jiterr" in toas.table["flags"][0]:
            model.add_component(JitterNoise())
        days = toas.get_mjds().value
        order, design = np.argsort(days), model.designmatrix(toas)[0].astype(float)
        residuals = Residuals(toas, model).time_resids.to_value("us").astype(float)
        covariance = 1e12 * model.toa_covariance_matrix(toas)[np.ix_(order, order)]
        design /= np.linalg.norm(design, axis=0)
        return Fitted(days[order], residuals[order], covariance, design[order])

    def held_out(self):
        """Epoch i is timed by a model of the epochs whose number is not i, modulo 4."""
        parts = []
        for fold in range(4):
            others = [path for i, path in enumerate(self.archives) if i % 4 != fold]
            parts.append(pj.measure(self.archives[fold::4], self.train(others), **DIRECT))
        return self.fitted(parts)

    def rms(self, fitted):
        return np.sqrt(np.average(fitted.post_fit(self.weights) ** 2, weights=self.weights))

    def _corrected(self, delays_us):
        with tempfile.TemporaryDirectory() as folder:
            paths = []
            for path, delay in zip(self.archives, delays_us, strict=True):

                def delayed(hdus, delay=delay):
                    hdus["SUBINT"].data["OFFS_SUB"] += 1e-6 * delay

                paths.append(edited(path, f"{folder}/{path.name}", delayed))
            return self.fitted([pj.measure(paths, self.train(paths), **DIRECT)]).residuals

    def recovered(self, seeds):
        """Recovered over injected, of red signals of 1 us that are there before training."""
        days, cycles = self.plain.days, np.arange(1, 61)
        waves = np.exp(1j * np.pi * np.outer(days / np.ptp(days), cycles)) * cycles ** (-13 / 6)
        before, shares = self._corrected(0 * days), []
        for seed in seeds:
            signal = (waves @ np.random.default_rng(seed).standard_normal(120).view(complex)).real
            signal = (signal - signal.mean()) / signal.std()
            shares.append(np.polyfit(signal, self._corrected(signal) - before, 1)[0])
        return np.array(shares)


def across_three_bands():
    """Corrected over plain rms in D, F and H: from one model, and from one for each band.

    Both are scored on the epochs that have all three, in the same folds.
    """
    folder = SHARED / "releases" / "j1713_event" / "DFH"
    paths, options = sorted(folder.glob("*.ar")), {"par": folder / "pulsar.par"} | DIRECT
    corrections = np.zeros((len(paths), 3))
    for fold in range(4):
        others = [path for i, path in enumerate(paths) if i % 4 != fold]
        model = pj.train(others, folder / "template.std", per_channel=True, **options)
        table = pj.measure(paths[fold::4], model, **DIRECT).to_table()
        corrections[fold::4] = np.reshape(table["jitcorr_us"], (-1, 3))
    ratios = []
    for band, own in zip("DFH", corrections.T, strict=True):
        event = Event(band, [path.name for path in paths])
        together = replace(event.plain, residuals=event.plain.residuals + own)
        scatter = np.array([event.rms(together), event.rms(event.held_out())])
        ratios.append(scatter / event.rms(event.plain))
    return np.transpose(ratios)

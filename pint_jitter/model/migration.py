"""Turn the tables of formats 1 to 7 into today's record. Nothing else knows those formats.

They gave each function of frequency as a spline, by its values at knots, and the mean profile's
evolution as Legendre polynomials of its own.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pint_jitter.common.arrays import Array
from pint_jitter.core.evidence import HeldOut, Scaling, Scores, StokesEvidence, Training
from pint_jitter.core.shapes import model as shape
from pint_jitter.core.shapes.fourier import derivative, power
from pint_jitter.core.shapes.polynomials import Polynomials
from pint_jitter.core.shapes.template import Template
from pint_jitter.core.shapes.zero import Zero
from pint_jitter.model.record import Band, ModelRecord
from pint_jitter.model.schema import Tables, restore, text, texts, to_cell

_MEAN_TERMS, _MOST_TERMS = 8, 7  # as the evolution had, and as a tim line has room for
_GAUSSIAN = 1e20  # degrees of freedom of Student's t, which these formats wrote as 0
_NONE, _ROWS = np.zeros(0), np.zeros((0, 5))
_FLAT = {"DEPARTURES": 0.0, "CORRELATIONS": 1.0}
_NO_SCORES = {"SCATTER": _NONE, "RATIO": _NONE, "RATIO_ERROR": _NONE, "AFTER_DM": _NONE}
# What a file of format 7 has in each column that an earlier one may lack.
_ABSENT: dict[str, dict[str, Any]] = {
    "TEMPLATE": {"POLARISED": _NONE, "SMOOTH": 0},
    "COMPONENTS": _FLAT,
    "CHANGES": _FLAT
    | dict.fromkeys(["SHAPES", "VARIANCES", "COUPLINGS"], _NONE)
    | dict.fromkeys(["ALLOWANCE", "LEFTOVER", "OBSERVATIONS", "PULSES", "CHROMATIC"], 0.0),
    "EXCESS": {"CHROMATIC": np.zeros(5)},
    "EVOLUTION": {"LOGARITHMIC": 0},
    "SPLINE": {"KNOTS_MHZ": _NONE, "PARABOLIC": 0},
    "POLARISATION": {"NPOL": 1, "CENTRE": _NONE, "WIDTHS": _NONE, "PULSES": 0.0},
    "UNCERTAINTY": {
        "TAIL_FREEDOM": 0.0,
        "FACTOR": np.zeros((0, 0)),
        "SINUSOIDS": np.zeros((0, 3)),
        "AFTER_FIT": 0,
    },
    "BACK_ENDS": {"NAMES": "", "OFFSETS": _NONE},
    "ZERO": {"DELAY": 0.0, "DISPERSION": 0.0, "REFERENCE_MHZ": 0.0},
    "SCORES": {"AFTER_DM": _NONE},
    "OBSERVATIONS": {
        "TIMES": _NONE,
        "PULSES": _NONE,
        "AMPLITUDES": np.zeros((0, 0)),
        "MISFITS": _NONE,
    },
    "TIMING_FIT": _NO_SCORES | {"RESIDUALS": _ROWS, "ERRORS": _ROWS},
    "STOKES": {
        "TIMES": _NONE,
        "TRANSFORMATIONS": np.zeros((0, 6)),
        "WIDTHS": _NONE,
        "PRIOR_RATIO": 1.0,
        "ERRORS": _NONE,
    },
}


def _spline(knots_mhz: Array, frequencies_mhz: Array, *, parabolic: bool) -> Array:
    """The weight (knots, frequencies) of each value, in a cubic spline in ln f."""
    if len(knots_mhz) < 2:
        return np.ones((1, len(frequencies_mhz)))
    knots = np.log(knots_mhz / knots_mhz[0])
    reach = knots_mhz[[0, -1]] ** 2 / knots_mhz[[1, -2]]

    def terms(logs: Array) -> Array:
        cubes = np.abs(logs[:, None] - knots) ** 3
        if parabolic and len(knots) > 2:
            return np.column_stack([logs**0, logs, logs**2, np.diff(cubes[:, 1:-1])])
        return np.column_stack([logs**0, logs, np.diff(np.diff(cubes) / np.diff(knots))])

    return np.linalg.solve(
        terms(knots).T, terms(np.log(frequencies_mhz.clip(*reach) / knots_mhz[0])).T
    )


@dataclass(frozen=True)
class _OldBand:
    """One band's `tables` by name, with its `spline` on the grid of today's `polynomials`."""

    tables: dict[str, dict[str, Array]]
    polynomials: Polynomials
    spline: Array

    def fitted(self, values: Array) -> Array:
        """A product of two splines needs twice their degree."""
        return self.polynomials.fitted(values, min(2 * len(self.spline) - 1, _MOST_TERMS))

    def covariance(self, at_knots: Array) -> Array:
        to_terms = self.fitted(self.spline)
        return to_terms.T @ (at_knots * np.ones((len(to_terms),) * 2)) @ to_terms

    def modes(self, name: str, *, delays: bool) -> tuple[shape.Modes, Array]:
        """And each one's gain on the grid."""
        old, size = self.tables[name], len(self.spline)
        ones = np.ones((len(old["VARIANCES"]), size, size))
        shares, vectors = np.linalg.eigh(old["CORRELATIONS"] * ones / size)
        indices, kept = np.nonzero(shares > 2e-3)
        gains = np.sqrt(size) * vectors[indices, :, kept] @ self.spline
        couplings = (old["COUPLINGS"][:, None] * ones[:, 0] + old["DEPARTURES"])[
            indices
        ] @ self.spline
        count = len(self.tables["MODEL"]["MEAN"])
        shapes = old["SHAPES"].reshape(len(ones), count).astype(complex)
        variances = old["VARIANCES"][indices] * shares[indices, kept]
        across = self.fitted(gains), self.fitted(gains * couplings)
        return shape.Modes(
            shapes, indices, variances, *across, np.full(len(indices), delays)
        ), gains

    def means(self) -> Array:
        mean, evolution = self.tables["MODEL"]["MEAN"], self.tables["EVOLUTION"]
        places = (
            np.log(self.polynomials.grid_mhz)
            if evolution["LOGARITHMIC"]
            else self.polynomials.grid_mhz
        )
        places = 2 * (places - places[0]) / (np.ptp(places) or 1) - 1
        common = np.polynomial.legendre.legval(places, np.vstack([mean, evolution["TERMS"]]))
        offsets = self.tables["BACK_ENDS"]["OFFSETS"]
        offsets = (
            offsets.reshape(-1, len(self.spline), len(mean))
            if offsets.size
            else np.zeros((1, len(self.spline), 1))
        )
        return self.polynomials.fitted(common + offsets.mT @ self.spline, _MEAN_TERMS).mT

    def calibration(self, sharpness: float) -> shape.Calibration:
        """These formats worked out what training could not see from its evidence, at every use."""
        old, held_out, jitter = (
            self.tables[name] for name in ("CALIBRATION", "HELD_OUT", "COMPONENTS")
        )
        pulses, excess = self.tables["MODEL"]["PULSES"], self.tables["EXCESS"]
        noise = float(np.median(held_out["RADIOMETER"]) ** 2 * sharpness * pulses)
        whole = np.median(held_out["ERRORS"], 0) ** 2 * pulses
        fraction = np.sqrt(2 / len(held_out["ERRORS"]))
        lost = noise / jitter["VARIANCES"]
        removed = jitter["COUPLINGS"] ** 2 * jitter["VARIANCES"]
        doubts = lost**2 * (whole[-1] / (1 + lost) + 2 * removed) / self.tables["CENSUS"]["TRAINED"]
        through_shapes = np.sum(
            removed * np.minimum(fraction * lost, 1) + np.minimum(doubts, 2 * removed)
        )
        unseen = 0.8 * fraction * whole + through_shapes * (np.arange(5) > 0)
        correlated = excess["VARIANCE"] - excess["VARIANCE"][0]
        return shape.Calibration(
            old["OFFSETS"], noise, unseen, excess["PULSES"], correlated, float(old["CHANNEL_SCALE"])
        )

    def model(self, record: Callable[[Any, str], Any]) -> shape.ShapeModel:
        old, changes, known, tolerance, excess, stokes = (
            self.tables[name]
            for name in ("MODEL", "CHANGES", "UNCERTAINTY", "TOLERANCE", "EXCESS", "POLARISATION")
        )
        each = zip(excess["VARIANCE"][0], excess["CHROMATIC"], strict=True)
        within = np.array([self.covariance(flat + chromatic) for flat, chromatic in each])
        between = np.array([self.covariance(changes["ALLOWANCE"] + changes["CHROMATIC"])] * 5)
        lasting, gains = self.modes("CHANGES", delays=bool(known["AFTER_FIT"]))
        factor = known["FACTOR"].reshape(
            len(known["FACTOR"]) // len(self.spline), len(self.spline), known["FACTOR"].shape[1]
        )
        factor = factor if len(factor) else np.zeros((len(lasting.shapes), len(self.spline), 0))
        factor = self.fitted(factor[lasting.indices].mT @ self.spline * gains[:, None]).mT
        npol = int(stokes["NPOL"])
        jones = self.fitted(self.spline) * np.sqrt(len(self.spline))
        return shape.ShapeModel(
            int(old["NBIN"]),
            float(old["PULSES"]),
            bool(changes["PULSES"]),
            old["MEAN"],
            float(old["LEVEL"]),
            self.polynomials,
            tuple(
                text(self.tables["BACK_ENDS"]["NAMES"]).split("\n")[
                    : len(self.tables["BACK_ENDS"]["OFFSETS"])
                ]
            ),
            self.means(),
            shape.Level(
                **vars(self.modes("COMPONENTS", delays=False)[0]),
                excess=within,
                leftover=float(tolerance["LEFTOVER"]),
                count=float(tolerance["TOTAL_PULSES"]),
            ),
            shape.Level(
                **vars(lasting),
                excess=between,
                leftover=float(changes["LEFTOVER"]),
                count=max(float(changes["OBSERVATIONS"]), 1),
            ),
            shape.Polarisation(
                npol, jones, stokes["CENTRE"], stokes["WIDTHS"], float(stokes["PULSES"])
            ),
            shape.Uncertainty(
                float(known["TAIL_FREEDOM"]) or _GAUSSIAN, factor, known["SINUSOIDS"]
            ),
            record(shape.Skewness, "SKEWNESS"),
            self.calibration(float(power(derivative(old["MEAN"], npol)))),
            record(shape.Tolerance, "TOLERANCE"),
            record(Zero, "ZERO"),
        )

    def evidence(
        self, record: Callable[[Any, str], Any], *, scrunched: bool
    ) -> tuple[HeldOut, HeldOut]:
        """Where the profiles were scrunched, the tables of sub-integrations held observations."""
        census, spectrum, seen, fit = (
            self.tables[name] for name in ("CENSUS", "SPECTRUM", "OBSERVATIONS", "TIMING_FIT")
        )
        rows: dict[str, Any] = {name.lower(): c for name, c in self.tables["HELD_OUT"].items()}
        rows |= {
            "given": int(census["GIVEN"]),
            "trained": int(census["TRAINED"]),
            "eigenvalues": spectrum["EIGENVALUES"],
            "edge": float(spectrum["EDGE"]),
        }
        lasting: dict[str, Any] = {
            "given": len(seen["TIMES"]),
            "trained": int(self.tables["CHANGES"]["OBSERVATIONS"]),
            "bad": np.zeros(len(seen["TIMES"]), bool),
        }
        lasting |= {name.lower(): cell for name, cell in seen.items()}
        if len(fit["RESIDUALS"]):
            lasting |= {
                "residuals": fit["RESIDUALS"],
                "errors": fit["ERRORS"],
                "scores": record(Scores, "TIMING_FIT"),
            }
        if scrunched:
            return HeldOut(), HeldOut(**rows | lasting)
        return HeldOut(**rows, scores=record(Scores, "SCORES")), HeldOut(**lasting)


def _band(tables: Tables, number: int) -> Band:
    def record(kind: Any, name: str) -> Any:
        return restore(kind, tables, name, number)

    own = {name: columns for (name, band), columns in tables.items() if band == number}
    polynomials = record(Polynomials, "EVOLUTION")
    spline = _spline(
        own["SPLINE"]["KNOTS_MHZ"], polynomials.grid_mhz, parabolic=bool(own["SPLINE"]["PARABOLIC"])
    )
    old = _OldBand(own, polynomials, spline)
    model = old.model(record)
    subints, observations = old.evidence(record, scrunched=model.scrunched)
    training = Training(
        model=model,
        template=own["TRAINING"]["TEMPLATE"],
        template_nbin=int(own["TRAINING"]["TEMPLATE_NBIN"]),
        subints=subints,
        observations=observations,
        scaling=record(Scaling, "SCALING"),
        stokes=record(StokesEvidence, "STOKES"),
    )
    return Band(float(own["BAND"]["LOW_MHZ"]), float(own["BAND"]["HIGH_MHZ"]), training)


def from_old_tables(tables: Tables, stored_hash: str) -> ModelRecord:
    about = tables["ABOUT", 1]
    numbers = range(1, int(about["BANDS"]) + 1)
    for number in numbers:
        for name, columns in _ABSENT.items():
            absent = {column: to_cell(value) for column, value in columns.items()}
            tables[name, number] = absent | tables.get((name, number), {})
    return ModelRecord(
        text(about["PULSAR"]),
        float(about["PERIOD_S"]),
        restore(Template, tables, "TEMPLATE", 1),
        tuple(_band(tables, number) for number in numbers),
        float(about["BAND_CORRELATION"]),
        texts(about["FILES"]),
        json.loads(text(about["SETTINGS"])),
        first_hash=stored_hash,
    )

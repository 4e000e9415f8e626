"""Problems with known optima.

Values marked exact come from closed-form flows, quadrature and root finding. The rest come from fine Radau collocation
on two meshes, outside this package, and are right to the digits shown.
"""

import math
from typing import NamedTuple


class Known(NamedTuple):
    name: str
    settings: dict
    objective: float
    uncertainty: float  # absolute: half a unit of the last digit given
    arcs: dict  # by control: kinds, with the times at which they end between them

    @property
    def id(self):
        return self.name + "".join(f"-{key}={value:g}" for key, value in self.settings.items())


def known(name, objective, arcs=None, **settings):
    if isinstance(objective, str):
        mantissa, _, exponent = objective.partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
        return Known(name, settings, float(objective), last_digit / 2, arcs or {})
    return Known(name, settings, objective, 0.0, arcs or {})


def effort(text):
    return {"E": text}


STUDIES = [
    known("schaefer", "916891606.984", effort("upper"), x0=600000, E_max=351328),
    known("schaefer", "982672151.944", effort("upper"), x0=800000, E_max=351328),
    known("schaefer", "967783590.913", effort("upper"), E_max=351328),
    known("schaefer", "956458422.781", effort("upper"), E_max=323225),
    known("schaefer", "47459280.4568", effort("lower 0.565165055 upper"), x0=200000, E_max=800000, T=1),
    known("schaefer", "973441627.352", effort("upper 1.716495989 singular 17.462494621 upper"), E_max=394444),
    known("schaefer", "982138998.593", effort("upper 0.461851171 singular 18.951041882 upper")),
    known(
        "schaefer", "754648657.841", effort("lower 1.130836910 singular 19.188853409 upper"), x0=200000, E_max=800000
    ),
    known("compensation", "707603693.7", effort("interior 19.696679 upper")),
    known("compensation", "753189544.1", effort("interior 19.696679 upper"), x0=750000),
    known("compensation", "703734206.2", effort("interior 0.0074 upper"), E_max=295384),
    known("compensation", "707119655.0", effort("interior 18.74 upper"), E_max=394444),
    known("compensation", "536303160", effort("lower 1.27 interior 18.74 upper"), x0=90000, E_max=394444),
    known("compensation", "549961767", effort("lower 1.12 interior 18.74 upper"), x0=110000, E_max=394444),
    known("depensation", "1065020613", effort("lower 0.33 interior")),
    known("depensation", "1065020613", effort("lower 0.33 interior"), E_max=2908954),
    known("depensation", "1165109343", effort("interior"), x0=500000),
    known("depensation", "800855668", effort("lower 1.72 interior"), x0=110000),
    known("depensation", 0.0, effort("lower"), x0=100000),
    known("depensation", 0.0, effort("lower"), x0=100000, E_max=0),
    known("depensation", 0.0, effort("lower"), x0=90000),
    known("predator-prey", "637842153.64", effort("upper")),
    known("predator-prey", "251005242.09", effort("lower 0.04961 upper"), E_max=50000),
    known("predator-prey", "885691373.02", effort("upper"), r=2.84),
    known("predator-prey", "758069211.21", effort("lower 0.24365 upper"), m=1.9e-5),
    known("predator-prey", "319219669.61", effort("upper"), n=6.8e-7),
    known("predator-prey", "1.63527e9", effort("lower 1.09 singular 98.70 upper"), E_max=500000),
    known("albert-yield", "6562728035.714", {"h1": "interior", "h2": "interior", "h3": "interior"}),
    known("albert-yield", "6.5151e9", N1_0=3, N2_0=3, N3_0=3),
    known(
        "albert-effort",
        "28807252.6",
        {"h1": "lower 7.911 interior", "h2": "interior 1.071 lower 19.357 interior", "h3": "lower 8.128 interior"},
    ),
]

PUBLIC = [
    known("hager-lq", math.tanh(1), {"u": "interior"}),
    known("mine", 10 / 3, {"u": "interior"}),
    known("bang-bang", 12 * math.e**2 - 38 + 10 * math.log(2.5), {"u": f"upper {2 - math.log(2.5):.9f} lower"}),
    known("commercial-fishery", "106.9059979115", {"u": "upper 2.3704147846 singular 6.9887799249 upper"}),
    known("lotka-fishing", "1.34408", {"u": "lower 2.44 upper 3.94 singular"}),
    known("goddard", "18550.8718638", {"u": "upper 13.75127016 singular 21.98736262 lower"}),
    known("fuller", "0.2683938305689"),
    known("brachistochrone", "0.824759143157"),
    known("bryson-denham", 4.0),
    known("hypersensitive", "3.362056904943"),
    known("hanging-chain", "5.068480110993"),
    known("bioreactor", "0.614134726"),
    known("two-strain-tb", "5152.0731"),
]

HYBRID = [
    known("closed-seasons", "590136059.78"),
    *(
        known("pulse-harvest", value, m=m, x0=x0)
        for x0, values in (
            (55, ("223.01323350", "255.58331082", "256.59039508", "254.59039508")),
            (90, ("277.28135356", "363.32175418", "381.80858232", "381.83416242")),
        )
        for m, value in enumerate(values, start=1)
    ),
    known("bouncing-ball", 0.03 * (6 - math.sqrt(5)) ** 2),
    known("pulse-logistic", math.tanh(0.25)),
]

# By dynamic programming, then polished.
TIMETABLES = [
    known("periodic-harvest", value, m=m, x0=x0)
    for x0, values in (
        (55, ("262.355309", "262.588669", "262.588669")),
        (90, ("379.672489", "387.080564", "388.536643")),
    )
    for m, value in zip((10, 30, 60), values)
]

ENDLESS = [
    known("schaefer", "1026642824.92", effort("upper 0.461851171 singular"), T=math.inf),
    known("schaefer", "798664550.491", effort("lower 1.130836910 singular"), x0=200000, E_max=800000, T=math.inf),
    known("compensation", "744117407", effort("interior"), T=math.inf),
    known("depensation", "1404519894", effort("lower 0.33 interior"), T=math.inf),
    known("ramsey", "31.28267752036", {"c": "interior"}),
]


def check_against(solution, row):
    error, size = max(abs(solution.objective - row.objective) - row.uncertainty, 0), abs(row.objective)
    assert error <= 1e-8 * size
    assert error <= 10 * solution.objective_error or error <= 1e-10 * size
    assert solution.evidence.passed
    for control, text in row.arcs.items():
        words, arcs = text.split(), solution.arcs[control]
        assert [arc.kind for arc in arcs] == words[::2]
        for arc, time in zip(arcs, words[1::2]):
            digits = len(time.partition(".")[2])
            assert abs(arc.end - float(time)) <= max(1e-6, 0.51 * 10.0**-digits)

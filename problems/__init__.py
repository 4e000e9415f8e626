"""The catalogue. It registers with `ocp` through the entry point "ocp.problems"."""

_STUDIES = {
    "schaefer": "schaefer:problem",
    "noisy-sardinella": "schaefer:noisy",
    "closed-seasons": "schaefer:closed_seasons",
    "compensation": "compensation:problem",
    "depensation": "depensation:problem",
    "predator-prey": "predator_prey:problem",
    "albert-yield": "albert:constant_yield",
    "albert-effort": "albert:proportional_effort",
    "pulse-harvest": "depensatory:pulse_harvest",
    "periodic-harvest": "depensatory:periodic_harvest",
    "on-off": "depensatory:on_off",
}
_PUBLIC = {
    "hager-lq": "textbook:hager_lq",
    "mine": "textbook:mine",
    "bang-bang": "textbook:bang_bang",
    "ramsey": "textbook:ramsey",
    "hypersensitive": "textbook:hypersensitive",
    "commercial-fishery": "biology:commercial_fishery",
    "lotka-fishing": "biology:lotka_fishing",
    "bioreactor": "biology:bioreactor",
    "two-strain-tb": "biology:two_strain_tb",
    "goddard": "mechanics:goddard",
    "fuller": "mechanics:fuller",
    "brachistochrone": "mechanics:brachistochrone",
    "bryson-denham": "mechanics:bryson_denham",
    "hanging-chain": "mechanics:hanging_chain",
    "bouncing-ball": "mechanics:bouncing_ball",
    "pulse-logistic": "biology:pulse_logistic",
}

CATALOGUE = {
    "From the studies": {name: f"{__name__}.{home}" for name, home in _STUDIES.items()},
    "Public problems": {name: f"{__name__}.public.{home}" for name, home in _PUBLIC.items()},
    "With a Skiba point": {
        "shallow-lake": f"{__name__}.thresholds:shallow_lake",
        "conserve-or-exhaust": f"{__name__}.thresholds:conserve_or_exhaust",
    },
    "To fit to data": {"albacore": f"{__name__}.albacore:problem"},
    "Larger models": {
        "age-structured": f"{__name__}.age_structure:problem",
        "marine-reserve": f"{__name__}.coast:marine_reserve",
    },
    "Delays, algebraic states and discrete time": {
        name: f"{__name__}.extensions:{name.replace('-', '_')}"
        for name in ("delayed-fishery", "delayed-recruitment", "market", "escapement")
    },
}

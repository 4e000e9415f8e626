"""The five studies, recomputed. They register with `ocp reproduce` through the entry point "ocp.studies"."""

from . import gokgoz_cifdaloz_2025, ibrahim_2019, ibrahim_2020, lubangakene_2025, tay_suka_2024

STUDIES = [
    module.STUDY for module in (ibrahim_2019, ibrahim_2020, tay_suka_2024, lubangakene_2025, gokgoz_cifdaloz_2025)
]

from ocp.reporting.blocks import Study

STUDY = Study("tay-suka-2024", "", "", ())

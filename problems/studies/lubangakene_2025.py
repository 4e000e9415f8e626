from ocp.reporting.blocks import Study

STUDY = Study("lubangakene-2025", "", "", ())

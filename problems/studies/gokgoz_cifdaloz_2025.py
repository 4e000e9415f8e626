from ocp.reporting.blocks import Study

STUDY = Study("gokgoz-cifdaloz-2025", "", "", ())

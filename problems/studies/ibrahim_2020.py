from ocp.reporting.blocks import Study

STUDY = Study("ibrahim-2020", "", "", ())

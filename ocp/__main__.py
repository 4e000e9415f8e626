from ocp.cli import main

main()

from eegmeg_fenicsx.cli import main

main()

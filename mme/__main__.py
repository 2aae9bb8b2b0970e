from mme.cli import main

main()

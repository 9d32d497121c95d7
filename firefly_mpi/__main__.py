from firefly_mpi.cli.main import main

main()

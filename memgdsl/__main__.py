from memgdsl.cli.app import main

main()

from disah.cli.main import main

main()

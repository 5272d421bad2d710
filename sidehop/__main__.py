from sidehop.cli.main import main

main()

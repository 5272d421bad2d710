from sidehop.cli import main

main()

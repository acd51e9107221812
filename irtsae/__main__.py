from irtsae.cli import main

main()

"""One module a command, each with ``run(arguments, console)``, imported only when it is run."""

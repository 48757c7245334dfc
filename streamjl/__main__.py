"""`python -m streamjl`"""

from streamjl.cli import main

if __name__ == "__main__":
    main()

"""The two kinds of command line that a benchmark can have."""

import argparse


def new_parser(description):
    return argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)


def run_section(description, sections):
    """Run the one section that the command line names, for sections that take different options.

    `sections` maps each name to a module with a docstring, `add_arguments(parser)` and `main(options)`.
    """
    parser = new_parser(description)
    commands = parser.add_subparsers(dest="section", required=True, metavar="section")
    for name, module in sections.items():
        summary = module.__doc__.splitlines()[0].replace("%", "%%")
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, formatter_class=parser.formatter_class
        )
        module.add_arguments(command)
    options = parser.parse_args()
    sections[options.section].main(options)


def parse_sections(parser, sections):
    """Parse the command line, for sections that share their options and can run one after another.

    The result's `sections` are the names that were given, or all of them if none was.
    """
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(sections))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no section {sorted(unknown)}; choose from {list(sections)}")
    options.sections = options.sections or list(sections)
    return options

"""Results as Markdown, in the form that the manual has them."""


def show(title, header, lines):
    print(f"\n{title}\n")
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for line in lines:
        print("| " + " | ".join(map(str, line)) + " |", flush=True)

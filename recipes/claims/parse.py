"""Parse tokenised English with spaCy: python parse.py < train.en > train.en.conllu

It needs spaCy and its model en_core_web_sm, and not tensorsg. Each line stays one sentence.
"""

import html
import sys

import spacy
from spacy.tokens import Doc


def main() -> None:
    parser = spacy.load("en_core_web_sm", exclude=["ner", "lemmatizer"])
    sys.stdin.reconfigure(encoding="utf-8")
    sys.stdout.reconfigure(encoding="utf-8")
    sentences = [line.split() for line in sys.stdin]

    def document(words: list[str]) -> Doc:
        plain = [html.unescape(word) for word in words]  # Moses's tokeniser writes &apos;
        return Doc(parser.vocab, plain, sent_starts=[k == 0 for k in range(len(words))])

    for words, parsed in zip(sentences, parser.pipe(map(document, sentences)), strict=True):
        for word, x in zip(words, parsed, strict=True):
            head = 0 if x.head == x else x.head.i + 1
            print(x.i + 1, word, "_", x.pos_, x.tag_, "_", head, x.dep_.lower(), "_", "_", sep="\t")
        print()


if __name__ == "__main__":
    main()

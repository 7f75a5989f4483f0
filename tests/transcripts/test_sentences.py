"""Splitting a transcript into sentences, and keeping how its words were written."""
# ruff: file-ignore[ambiguous-unicode-character-string]

import textwrap

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kaldiext.transcripts.sentences import split_text
from kaldiext.transcripts.spelling import Spelling

KNOWN = Spelling(["SHE", "SAID", "WELL", "KNOWN", "DON'T", "MR.", "'TIS"])


def sentences(text):
    found = split_text(text, KNOWN)
    return [found.excerpt(*words) for words in found.sentences()]


@pytest.mark.parametrize(
    "marked",
    [
        "She said so.| Well!| Is it?| Yes…| No",
        "“Stop!” she said.| “Why?”| (Nobody knew.)| — So it goes.",
        "Mr. J. R. Smith of the U.S. Navy paid 3.5 dollars, i.e. little.| So did I.| Fine.",
        "no capitals here.| so each stop counts.",
        "« Viens ! »| ¿Qué pasa?| Rien.",
        "你好。|他说：“走吧！”|好",
        "यह एक है।| यह दो है।",
        "one [laughs. A lot] two",
    ],
)
def test_sentences_end_where_a_reader_would_end_them(marked):
    assert sentences(marked.replace("|", "")) == [each.strip() for each in marked.split("|")]


def test_lines_end_sentences_unless_they_only_wrap_prose():
    assert sentences("a line\r\n\r\n* * *\nthe <i>next</i>, Ann\n---") == [
        "a line",
        "the next, Ann",
    ]
    prose = [
        f"Then Ann went on, and said that it was the {n}th of many days." for n in range(4, 12)
    ]
    assert sentences("A Heading\n" + textwrap.fill(" ".join(prose), 50)) == ["A Heading", *prose]


def test_labels_keep_the_spelling_and_the_case_but_not_the_punctuation():
    found = split_text("“Don’t,” Mr. Zoë said: 'tis well-known [a cough]!", KNOWN)
    assert found.labels == ["Don’t", "Mr.", "Zoë", "said", "'tis", "well", "known", "[a_cough]"]
    assert [token.word for token in found.tokens][:4] == ["DON'T", "MR.", "Zoë", "SAID"]
    assert found.excerpt(0, 1) == "“Don’t,”" and found.excerpt(5, 6) == "well-"


PARTS = ["she", "Said", "<i>", "</i>", "&amp;", *".!-“”[]é3 \n\t"]


@given(st.lists(st.sampled_from(PARTS)))
def test_every_word_is_in_one_sentence(parts):
    found = split_text(text := "".join(parts), KNOWN)
    assert found.tokens == KNOWN.tokens(text) and found.offsets == sorted(found.offsets)
    assert [n for words in found.sentences() for n in range(*words)] == [*range(len(found.tokens))]
    if found.tokens:
        assert "".join(sentences(text)).replace(" ", "") == found.text.replace(" ", "")

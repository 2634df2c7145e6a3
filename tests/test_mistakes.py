"""Legal input that was almost surely not meant gets one warning; ordinary input gets none."""

import re
import shutil
import warnings
from pathlib import Path

import pytest

from tensorsg import Aligner
from tensorsg.data.mistakes import Watch
from tensorsg.data.text import InputWarning
from tensorsg.models.aligner.synthetic import generate
from tests.commands import ROOT, run

FIXTURES = ROOT / "tests" / "fixtures"
PAIRS = [[" ".join(side) for side in example[:2]] for example in generate(60)]

UNSPACED = [
    "私 は 毎朝 駅 まで 歩い て 行き ます 。",
    "我们 明天 下午 去 图书馆 看 书 。",
    "ฉัน เดิน ไป สถานี รถไฟ ทุก เช้า",
    "ຂ້ອຍ ຍ່າງ ໄປ ໂຮງຮຽນ ທຸກ ມື້",
    "ខ្ញុំ ដើរ ទៅ សាលារៀន រាល់ ថ្ងៃ",
    "ကျွန်တော် ကျောင်း ကို နေ့တိုင်း သွား တယ်",
    "ང་ ཉིན་ལྟར་ སློབ་གྲྭར་ འགྲོ་ གི་ ཡོད",
]
SPACED = [
    "yes , we walk home .",
    "да , мы идём домой .",
    "हाँ , हम घर जाते हैं ।",
    "نعم ، هل نذهب إلى البيت ؟",
    "네 , 우리는 집에 걸어갑니다 .",
    "አዎ ፣ ወደ ቤት እንሄዳለን ።",
]
ORDINARY = [
    "Mr. Smith of St. Louis , Mo. left at 5 p.m.",
    "show flights to st. paul before 9 a.m.",
    "1990. május 3. , 1,000 és 2,5",
    "he said &quot; no &quot;",
    "yes|INTJ ,|PUNCT go|VERB .|PUNCT",
    "Donaudampfschifffahrtsgesellschaftskapitän",
    "tusaatsiarunnanngittualuujunga qanuippit",
    "コミュニケーション",
    "一石二鸟",
    "私は 毎朝 駅まで 歩いて 行きます 。",
    "he visited 中华人民共和国驻美利坚合众国大使馆 on monday",
    "see https://example.org/a,b.html",
    "2024 was warm",
]


def said(rows, paths=("e",)):
    with warnings.catch_warnings(record=True, action="always") as caught:
        list(Watch(paths).over([row] for row in rows))
    return [str(x.message) for x in caught]


def warnings_of(command, **options):
    return re.findall("^Warning: (.*)", run(command, **options).stderr, re.M)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines), "utf-8")


@pytest.mark.parametrize("line", UNSPACED + SPACED + ORDINARY)
def test_tokenised_text_gets_no_warning(line):
    assert said([line]) == said([line] * 40) == []


@pytest.mark.parametrize("line", UNSPACED)
def test_unsegmented_text(line):
    (message,) = said([line.replace(" ", "")] * 40)
    assert message.startswith("e seems unsegmented") and "segmenter" in message


@pytest.mark.parametrize("line", SPACED)
def test_untokenised_text(line):
    (message,) = said([re.sub(r" ([,.।،؟፣።])", r"\1", line)] * 40)
    assert message.startswith("e seems untokenised") and "tokeniser" in message


def test_two_raw_sides_share_one_warning_and_a_short_line_is_judged_by_its_translation():
    (message,) = said([("我爱你", "I love you.")] * 3, ["b"])
    assert "source side of b seems unsegmented" in message and "target side of b" in message


@pytest.mark.parametrize("form", ["{} a b", "{}. a b", "{}:a b", "({}) a b"])
def test_numbers_that_cannot_be_told_from_words(form):
    (message,) = said([form.format(k) for k in range(20)])
    assert "its number" in message


@pytest.mark.parametrize("line", ["a b ||| c", "a b\tc d", "id7\ta b"])
def test_columns_in_the_file_of_one_side(line):
    (message,) = said([(line, "x y")] * 20, ["e", "f"])
    assert message.startswith("e has columns")
    assert said([("a\tb\tc", "x y")] * 20, ["e", "f"]) == []


@pytest.mark.parametrize(
    ("model", "source", "target"),
    [
        ("hiero", "inu no me", "eye of dog"),
        ("udsgi", "inu no me", "eye of dog"),
        ("phrase", "CAT DOG SEES .", "cat sees dog ."),
        ("qpdg", "CAT DOG SEES .", "cat sees dog ."),
    ],
)
def test_translating_from_the_target_language(model, source, target):
    def about_languages(text):
        found = warnings_of(["translate", "--model", FIXTURES / f"{model}-v1"], input=text)
        return sum("swapped" in x for x in found)

    assert about_languages(f"{source}\n{source} {target.split()[0]}\nNew Words\n") == 0
    assert about_languages(target) == about_languages(f"{target}\n" * 20) == 1


@pytest.mark.parametrize("model", ["aligner", "sccm", "bootstrap"])
def test_aligning_swapped_languages(model):
    pairs = [("A B", "a b")] if model == "bootstrap" else PAIRS[:3]
    write("e", [x[0] for x in pairs])
    write("f", [x[1] for x in pairs])
    shutil.copytree(FIXTURES / f"{model}-v1", "model")
    if model == "bootstrap":  # its fixture has no translator
        shutil.copytree(FIXTURES / "hiero-v1", "model", dirs_exist_ok=True)
    command = ["align", "--model", "model"]
    assert warnings_of([*command, "e", "f"]) == []
    (message,) = warnings_of([*command, "f", "e"])
    assert "swapped" in message


def test_swapped_languages_from_python():
    aligner = Aligner.load(FIXTURES / "aligner-v1", fast=True)
    with pytest.warns(InputWarning, match="swapped"):
        aligner.align([{"xx": target, "en": source} for source, target in PAIRS])


def test_a_development_set_the_other_way_round():
    write("train", ["inu no me ||| eye of dog"])
    write("dev", ["eye of dog ||| inu no me"])
    write("links", ["0-2 1-1 2-0"])
    write("config", ["tuning: {rounds: 1, k_best: 2}"])
    command = "train hiero --train train --links links --config config -o m --dev"
    assert warnings_of(f"{command} train") == []
    assert ["--dev seem swapped" in x for x in warnings_of(f"{command} dev")] == [True]


@pytest.mark.parametrize("separator", [" ||| ", "|||", "\t"])
def test_only_the_source_of_a_test_set_is_translated(separator):
    lines = f"inu no me{separator}a dog 's eye{separator}x\n\nneko{separator}puss\n"
    result = run(["translate", "--model", FIXTURES / "hiero-v1"], input=lines)
    assert result.stdout == "eye of dog\n\ncat\n"
    assert result.stderr.count("Warning") == 1 and "reference" in result.stderr


@pytest.mark.parametrize(
    ("recipe", "setting", "lines"),
    [
        ("hiero", "grammar: given", ["[X] ||| inu no ||| of dog ||| EgivenF=-1"]),
        ("phrase", "phrase_table: given", ["inu no ||| of dog ||| 1 1 1 1"]),
        (
            "hiero",
            "language_model: {arpa: given}",
            "\\data\\,ngram 1=4,\\1-grams:,-99 <s>,-1 </s>,-1 of,-1 dog,\\end\\".split(","),
        ),
    ],
)
def test_a_given_model_of_the_other_direction(recipe, setting, lines):
    files = {
        "given": lines,
        "config": [setting],
        "e": ["inu no"],
        "f": ["of dog"],
        "l": ["0-1 1-0"],
    }
    for name, content in files.items():
        write(name, content)
    command = f"train {recipe} --links l --config config -o m --train"
    assert warnings_of(f"{command} e f") == []
    assert ["given" in x for x in warnings_of(f"{command} f e")] == [True]


def test_labelled_pairs_the_other_way_round():
    write("text", ["of dog ||| inu no"])
    write("gold", ["inu no\tof dog\t0-1 1-0"])
    assert ["swapped" in x for x in warnings_of("align text --supervised gold")] == [True]

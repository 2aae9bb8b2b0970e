"""What a column's heading says that it holds, in the languages of the main breeding countries."""

import re
import unicodedata
from functools import lru_cache

_ENGLISH = {
    "mgs": "mgs maternalgrandsire maternalgrandfather damsire damssire siredam mgsire",
    "mgd": "mgd maternalgranddam maternalgrandam maternalgrandmother damdam damsdam mgdam",
    "sire": "sire father dad pat paternal male maleparent sid pollenparent",
    "dam": "dam mother mum mom mat maternal female femaleparent did seedparent mothertree",
    "id": "id animal anim self individual indiv ind iid progeny offspring calf tree",
    "year": "year byear birthyear birth born dob yob birthdate datebirth yearbirth",
    "sex": "sex gender",
    "other": "breed",
}
# Each role has a line for Romance languages, one for Germanic, one for Slavic, and one or two for the rest.
_OTHER_LANGUAGES = {
    "mgs": """abuelomaterno avômaterno grandpèrematernel gpm nonnomaterno
        muttervater muttersvater moedersvader morfar
        ojciecmatki otecmatky отецматери
        emänisä anneninbabası 外祖父 母父 母の父 母方祖父 외조부""",
    "mgd": """abuelamaterna avómaterna grandmèrematernelle nonnamaterna
        muttermutter muttersmutter moedersmoeder mormor
        matkamatki matkamatky матьматери
        emänemä anneanne 外祖母 母母 母の母 母方祖母 외조모""",
    "sire": """padre pai père pare tată semental
        vater vatertier vader far fader faðir
        ojciec ojca otec otce otac oče отец отца батько баща
        isä isa tėvas tēvs apa baba πατέρας ayah پدر الأب
        父 父亲 父親 父本 父畜 父牛 种公牛 種雄牛 부 아비 부친""",
    "dam": """madre mãe mère mare mamă
        mutter muttertier moeder mor moder móðir
        matka matki matky majka mati мать матери мати майка
        emä emo motina māte anya anne ana μητέρα induk مادر الأم
        母 母亲 母親 母本 母畜 모 어미 모친""",
    "id": """animale animaux individuo individu soggetto matricola
        tier individuum dier dyr djur individ gripur
        zwierzę zwierzęcia osobnik zvíře zvířete jedinec zviera животное животного особь тварина
        eläin állat egyed hayvan birey ζώο ternak حیوان
        个体 個體 個体 动物 動物 개체""",
    "year": """año añonacimiento nacimiento fechanacimiento anonascimento nascimento datanascimento année
        annéenaissance naissance datenaissance anno annonascita nascita datanascita
        jahr geburtsjahr geburtsdatum jaar geboortejaar geboortedatum år fødselsår födelseår fødselsdato födelsedatum
        rok rokurodzenia dataurodzenia roknarození datumnarození год годрождения датарождения
        syntymävuosi yıl doğumyılı doğumtarihi 出生年 出生年份 出生日期 生年 生年月日 생년월일""",
    "sex": """sexo sexe sesso
        geschlecht geslacht sekse kjønn køn kön
        płeć pohlaví pohlavie пол стать
        sukupuoli ivar cinsiyet 性别 性別 성별""",
    "other": """raza raça race razza
        rasse ras
        rasa plemeno порода
        rotu ırk 品种 品種""",
}
# Words that only say that a column holds an identifier, as in `sire_id`, `Nr. Vater` and `父号`.
_IDENTIFIER = """id no nr num tag code number name ident numero número nummer código codice cod kod kodu numer číslo
    numarası номер код 号 號 编号 編號 番号 耳号 名 번호"""
_LINKING = {"of", "the", "de", "del", "della", "di", "do", "da", "du", "la", "des", "der", "van", "n"}
_PLAIN_LETTERS = str.maketrans({"ø": "o", "ł": "l", "\N{LATIN SMALL LETTER DOTLESS I}": "i", "ð": "d", "æ": "ae"})


def words_of(heading: str) -> list[str]:
    """Return a heading's words, in lower case and without accents."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading)
    letters = unicodedata.normalize("NFKD", spaced.casefold()).translate(_PLAIN_LETTERS)
    return re.findall(r"[^\W_]+", "".join(letter for letter in letters if not unicodedata.combining(letter)))


def vocabulary(text: str) -> set[str]:
    """Return the words of a list as stems, for comparing with those of headings."""
    return {"".join(words_of(word)) for word in text.split()}


def _roles(words: dict[str, str]) -> dict[str, str]:
    return {word: role for role, text in words.items() for word in vocabulary(text)}


_ENGLISH_ROLES = _roles(_ENGLISH)
_ROLES = _roles(_OTHER_LANGUAGES) | _ENGLISH_ROLES
_IDENTIFIERS = tuple(sorted(vocabulary(_IDENTIFIER)))


def stems_of(heading: str) -> list[str]:
    """Return a heading as one word, and then without the parts that only mean `identifier`."""
    words = words_of(heading)
    whole = "".join(words)
    telling = "".join(word for word in words if word not in _LINKING and word not in _IDENTIFIERS)
    stems = [whole, telling]
    stems += [whole.removesuffix(end) for end in _IDENTIFIERS if whole.endswith(end)]
    stems += [whole.removeprefix(start) for start in ("id", "cod", "num", "nr") if whole.startswith(start)]
    return stems


@lru_cache(maxsize=1024)
def role_of(heading: str) -> str | None:
    """Return id, sire, dam, mgs, mgd, year, sex or other if a column's heading says so."""
    if heading[-1:].isdigit():  # such as each of a million markers
        return None
    return next((_ROLES[stem] for stem in stems_of(heading) if stem in _ROLES), None)


def is_plainly_named(heading: str, role: str) -> bool:
    """Tell whether a heading gives the role in English, so that the choice needs no note."""
    return any(_ENGLISH_ROLES.get(stem) == role for stem in stems_of(heading))


def names_a_parent(heading: str) -> bool:
    """Tell whether a column of records surely holds parents. `sid` and `pat` may as well be subjects or patients."""
    abbreviated = {"sid", "did", "pat", "mat"}.intersection(stems_of(heading))
    numbered = any(re.fullmatch(r"parent[12]?", stem) for stem in stems_of(heading))
    return numbered or (role_of(heading) in ("sire", "dam", "mgs", "mgd") and not abbreviated)

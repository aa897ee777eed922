"""Keywords, mostly English, by which a column's header suggests its meaning and its unit."""

import re
import unicodedata

_UNITS = {
    "milliseconds": r"ms|msecs?|millis(econds?)?",
    "seconds": r"secs?|seconds?|seg(undos?)?|sek(unden?)?|secondes?|detik",
    "minutes": r"mins?|minutes?|minutos?|minuten|minuti|menit",
    "hours": r"hrs?|hours|horas|stunden|heures",
    "days": r"days|dias|tage|jours",
}
_LETTERS = {"s": "seconds", "m": "minutes", "h": "hours"}

_WORDS = {
    "duration": r"dur\w*|dauer|length|len|elapsed|spent|taken|los|stay|gaps?|between|inter ?arr\w*"
    r"|iat|headway|total|aht|asa|tiempo|tempo|lama",
    "wait": r"wait\w*|queue\w*|queuing|q (time|dur\w*)|delay|asa|speed of answer"
    r"|time to answer|espera|attente|warte\w*|tunggu|antri\w*",
    "service": r"serv(ice|ing)?|ser|svc|talk|handl\w+|aht|tmo|consult\w*|treat\w*|process\w*"
    r"|servicio|atencion|atendimento|servico|bedien\w*|pelayanan|call (duration|length)",
    "queue": r"q|queue\w*|enqueue\w*",
    "talk": r"talk",
    "hold": r"hold|held",
    "wrap_up": r"wrap\w*|acw|after ?call|post ?call",
    "handle": r"handl\w+|aht|tmo",
    "total": r"total|tot|sum",
    "time": r"time|dur\w*|length",
    "work": r"exam\w*|care|visit|session|procedure|transaction|doctor|desk|counter"
    r"|^(dur\w*|length)(?=( (in|s|secs?|seconds|mins?|minutes))*$)",
    "after": r"after|post",
    "expected": r"expect\w+|estimat\w+|predict\w+|forecast\w*|required|req|needed|target|goal"
    r"|quoted|promised|threshold|variance|diff\w*",
    "planned": r"sched\w*|plan\w*|roster\w*|book\w+|allotted|slot|appointment|appt",
    "actual": r"actual|staffed|logged|on duty",
    "extreme": r"max\w*|longest|peak|minimum",
    "part": r"short|ivr|within|under|over|after|before",
    "late": r"breach\w*|out|outside|beyond|over|after|not",
    "tally": r"handled|reason|disposition|flag",
    "staff": r"agents?|staff\w*|ftes?|head ?count|operators|servers|advis[oe]rs|reps|on duty",
    "service_level": r"(service|svc|serv) (level|lvl)|sla?|svl|tsf|gos|grade of service"
    r"|(answered|ans|handled) (with)?in",
    "asa": r"asa|speed (of|to) answer|(average|avg|mean) (wait\w*|answer (time|speed|delay)"
    r"|time to answer|queue time|delay)",
    "gap": r"gaps?|between|inter ?arr\w*|iat|headway|entre|antar",
    "arrival": r"arr|arriv\w*|enter\w*|entry|join\w*|in|checkin|regist\w+|created|received|incoming"
    r"|opened|ankunft\w*|llegada|chegada|kedatangan|datang",
    "start": r"start\w*|begin\w*|began|answer\w*|seen|served|called|pick\w*|inicio|debut|mulai",
    "end": r"end|ends|ended|finish\w*|depart\w*|exit\w*|leave|leaving|left|complet\w+|done|out|stop"
    r"|checkout|discharg\w+|closed|ende|fin|fim|salida|saida|selesai",
    "clock": r"time ?stamp|clock|time of day|hora|uhrzeit|heure",
    "date": r"date|datum|fecha|data|dia|day|tanggal|weekday",
    "birth": r"birth\w*|dob|born",
    "count": r"counts?|offered|volume|number of|no of|num|frequency|calls|llamadas|anrufe|appels",
    "people": r"arrivals|customers|patients|visit(or)?s|attendances|contacts|vehicles|orders|n"
    r"|demand|value",
    "rate": r"rates?|per (second|sec|minute|min|hour|hr|day)|lambda",
    "offered": r"offered|arriv\w*|incoming|received",
    "label": r"id|no|nr|number|type|code|level|rating|score|length of queue|queue (length|size)"
    r"|position|max|rate",
    "site": r"site|branch|location|hospital|store|cent(re|er)|activity|station|department|facility"
    r"|stage|queue name|(?<!case )concept name",
    "abandoned": r"abandon\w*|aband?|abn|reneg\w+|hang\w*|hung|lwbs|gave up|missed|unanswered"
    r"|left|lost|dropped|not answered|no answer",
    "was served": r"answered|served|seen",
    "outcome": r"outcome|status|result|disposition",
}
_IDS = {
    "agent": r"agent|server|operator|rep|representative|csr|advis[oe]r|doctor|physician|clinician"
    r"|provider|nurse|staff( member)?|employee|teller|cashier|clerk|(org )?resource"
    r"|(handled|answered|served|seen) by",
    "caller": r"caller|calling( party)?|customer|cust|client|patient|member|account|ani|cli|clid"
    r"|(tele)?phone|from|msisdn",
}
# The "in" of "time in queue", which does not mean an arrival as that of "time in" does.
_PREPOSITION = re.compile(rf"\bin (?=({'|'.join(_UNITS.values())}|queue|line|system)\b)")
_PATTERNS = {meaning: re.compile(rf"\b({words})\b") for meaning, words in _WORDS.items()}


def words_of(header: str) -> str:
    """As "service time sec", from "ServiceTime_(sec)"."""
    decomposed = unicodedata.normalize("NFKD", header)
    plain = "".join(c for c in decomposed if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", plain).casefold()
    spaced = re.sub(r"(?<=[a-z]{3})(?<!date)time\b", " time", spaced)
    return " ".join(re.findall(r"[^\W_]+", spaced))


def suggests(header: str, *meanings: str) -> bool:
    words = _PREPOSITION.sub("", words_of(header))
    return any(_PATTERNS[meaning].search(words) for meaning in meanings)


def names_a_timestamp(header: str) -> bool:
    return suggests(header, "arrival", "start", "end", "clock") and not (
        suggests(header, "duration") or re.search(r"\b(to|of answer)\b", words_of(header))
    )


def names_a_duration(header: str) -> bool:
    return suggests(
        header, "duration", "wait", "service", "hold", "wrap_up"
    ) and not names_a_timestamp(header)


def names_an_id(header: str, role: str) -> bool:
    """As "Agent name" or "customer_id" do, and "Agent group" or "customer type" do not."""
    suffix = "id|no|nr|num|number|name|code|key|ref|hash|login|ext|extension|phone"
    return bool(re.fullmatch(rf"({_IDS[role]})( ?({suffix}))*", words_of(header)))


def names_a_share(header: str) -> bool:
    return "%" in header or bool(re.search(r"\b(rate|ratio|share|pct|perc\w*)\b", words_of(header)))


def unit_in(header: str) -> str | None:
    """The unit that the header names, if it names just one."""
    words = words_of(header).split()
    if words[:1] == ["second"] or (words[:1] == ["min"] and len(words) > 1):
        words = words[1:]  # "second visit", "min wait"
    if re.search(r"\bper (hour|day)\b", " ".join(words)):
        return "hours" if "hour" in words else "days"
    found = {unit for unit, form in _UNITS.items() for word in words if re.fullmatch(form, word)}
    plain = unicodedata.normalize("NFKC", header).casefold()
    if letter := re.search(r"[(\[]([smh])[)\]]\s*$|\w_([sh])$", plain):
        found.add(_LETTERS[letter[1] or letter[2]])
    return found.pop() if len(found) == 1 else None

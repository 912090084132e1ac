"""What a column's name says of it. Each pattern is matched against `words_of` the name."""

import re

_ONE_OF_MANY = """
    subject | subj | patient | participant | respondent | resp | person | individual | indiv
    | customer | client | user | employee | account | household | parcel | case | record
    | serial | invoice | ticket | specimen | animal | rat | mouse | chick | dog | cow | pig | bird
    | student | pupil | child | player | driver | rater | judge | firm | company | proband
"""
_GROUPING = """
    state | county | country | region | district | province | municipality | city | town | village
    | tract | precinct | school | class | teacher | hospital | clinic | cent(er|re) | site
    | station | store | plot | block | batch | lot | litter | herd | farm | family | team | item
    | product | sample | industry | occupation | cluster | stratum | strata | psu | group | pair
    | plant | tree | lab | study | unit | flight
"""
_THING = f"{_ONE_OF_MANY} | {_GROUPING}"

IDENTIFIER = re.compile(
    rf"""(?x) (.*\ )? (
        id | uuid | guid | [pu]id | id(num|no|nr|code|number) | ident(ifier)? | ssn | mrn | seqn
        | isbn | zip | zip\ ?code | post(al)?\ ?code | (tele)?phone\ (number|no) | apn | cusip
        | \w*fips? | geoid | gvkey | permno | row\ ?names?
        | ({_THING} | hh | pat | pt | sub | sch | fam | stud? | obs | row | order | movie | game) id
    ) (\ \d+)? | id\ .* | fips\ .* | (.*\ )?phone"""
)
# What pandas, R and readr call a column with a blank name.
ROW_NAMES = re.compile(r"(unnamed \d+)?")
# Run-together names, such as distid or dcode, but not the words that end so.
RUN_TOGETHER = re.compile(
    r"(.* )?(?!.*(ac|lip|val|a|flu|liqu|sol|hum|o|r|v|rap|pept|am|\bm|\bb)id$)[a-z]+id"
    r"|(.* )?nr|[a-z]{2,}(nr|code?)"
)
INDIVIDUAL = re.compile(
    rf"(?x) (.*\ )? ({_ONE_OF_MANY}) \ ? (number|num|no|nr|code|key) | {_ONE_OF_MANY}"
)
CODE = re.compile(
    rf"""(?x) (.*\ )? ({_GROUPING}) \ ? (number|num|no|nr|code|key|cd) | {_GROUPING}
    | (.*\ )? (code (\ (number|no))? | ccode | naics | sic | isco | icd)"""
)
SERIAL = re.compile(
    r"(.* )?(index|idx|key|no|nr|num|number|row|obs|observation|case|subject|seq|pin)|"
)
DATE = re.compile(r"(.* )?(date|datum|datetime|timestamp|yyyymmdd)( .*)?")
COUNT = re.compile(r"(.* )?(counts?|visits|cases|events)|(n|num|number of) .*")
QUANTITY = re.compile(
    r"""(?x) (.*\ )? (
        ages? | alter | edad | (year|yr|month|week|day|hour|hr|minute|second)s? | jahr | tag | año
        | année | time | duration | doy | dose | conc(entration)? | temp(erature)? | depth | height
        | length | width | weight | mass | size | distance | dist | speed | velocity | pressure
        | wavelength | frequency | freq | angle | altitude | elevation | area | volume | price
        | cost | income | salary | wage | amount | total | value | sales | revenue | gdp | pop
        | population | score | counts? | visits | cases | events | deaths | experience
        | gross | budget | period | lag
        | [kcmn]m | [km]g | ml | ms | sec | min | hz | deg | pct | percent | usd | eur
    ) \d* (\ .*)? | (n|num|no\ of|number\ of)\ .* | t"""
)


def words_of(name: str) -> str:
    """A name's words, in lower case and parted by single spaces. A '#' is the word 'no'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"#\s*$", " no", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))

//! A rule set shaped like the Schematron of clinical documents: a few kinds of context, told apart by
//! a template's id, and many counts on each. A rule matches the documents that break it.

use crate::{build, heading, row};
use fastrand::Rng;
use std::fmt::Write;
use std::time::Instant;
use twigcast::Limits;

const RULES: usize = 3778;
const TEMPLATES: usize = 240;
const DOCUMENT_BYTES: usize = 90_000;
const KINDS: [&str; 6] = ["observation", "act", "organizer", "procedure", "encounter", "substanceAdministration"];
const PARTS: [&str; 8] =
    ["id", "code", "statusCode", "effectiveTime", "value", "priorityCode", "methodCode", "targetSiteCode"];

fn kind(template: usize) -> &'static str {
    KINDS[template % KINDS.len()]
}

fn root(template: usize) -> String {
    format!("2.16.840.1.113883.10.20.22.4.{template}")
}

fn inner(template: usize) -> usize {
    (7 * template + 3) % TEMPLATES
}

/// The code that a template prescribes for one of its parts.
fn code(template: usize, part: usize) -> usize {
    10_000 + 31 * template + part
}

fn rule(number: usize, random: &mut Rng) -> String {
    let template = number % TEMPLATES;
    let at = random.usize(..PARTS.len());
    let (part, code) = (PARTS[at], code(template, at));
    let nested = format!("{}[templateId[@root = '{}']]", kind(inner(template)), root(inner(template)));
    let test = match random.u8(..20) {
        0..6 => format!("count({part}[@code = '{code}']) = 1"),
        6..10 => format!("count({part}) = 1"),
        10..12 => format!("{part}[@codeSystem = '2.16.840.1.113883.6.{at}']"),
        12 => "@moodCode = 'EVN'".into(),
        13 => format!("not({part}) or {part}[count(originalText/reference) < 2]"),
        14 | 15 => {
            format!("not(entryRelationship) or count(entryRelationship[@typeCode = 'SUBJ'][count({nested}) = 1]) = 1")
        }
        16 => "string-length(effectiveTime/@value) >= 8".into(),
        17 => format!("count({part}[@nullFlavor]) + count({part}[@code = '{code}']) = 1"),
        18 => format!("count({part}/originalText | {part}/translation) < 3"),
        _ => format!("count(ancestor::section[1]/text//content[@ID = 'c{template}']) < {}", 2 + at),
    };
    format!("//{}[templateId[@root = '{}']][not({test})]", kind(template), root(template))
}

fn statement(template: usize, depth: usize, random: &mut Rng, out: &mut String) {
    write!(out, "<{} classCode='OBS' moodCode='EVN'>\n<templateId root='{}'/>\n", kind(template), root(template))
        .unwrap();
    for (at, part) in PARTS.iter().enumerate() {
        // One part in a hundred is missing.
        if random.u8(..100) > 0 {
            let attributes =
                format!("code='{}' codeSystem='2.16.840.1.113883.6.{at}' value='20260412'", code(template, at));
            writeln!(
                out,
                "<{part} {attributes}><originalText><reference value='#c{template}'/></originalText></{part}>"
            )
            .unwrap();
        }
    }
    if depth > 0 && random.bool() {
        out.push_str("<entryRelationship typeCode='SUBJ'>");
        statement(inner(template), depth - 1, random, out);
        out.push_str("</entryRelationship>\n");
    }
    writeln!(out, "</{}>", kind(template)).unwrap();
}

fn document(random: &mut Rng) -> String {
    let mut out = String::from("<ClinicalDocument><component><structuredBody>\n");
    while out.len() < DOCUMENT_BYTES {
        let templates: Vec<_> = (0..3).map(|_| random.usize(..TEMPLATES)).collect();
        out.push_str("<component><section><text><list>");
        templates
            .iter()
            .for_each(|template| write!(out, "<item><content ID='c{template}'>As noted.</content></item>").unwrap());
        out.push_str("</list></text>\n");
        for template in templates {
            out.push_str("<entry>");
            statement(template, 2, random, &mut out);
            out.push_str("</entry>\n");
        }
        out.push_str("</section></component>\n");
    }
    out + "</structuredBody></component></ClinicalDocument>\n"
}

pub fn rules() {
    let random = &mut Rng::with_seed(5);
    let rules: Vec<_> = (0..RULES).map(|number| rule(number, random)).collect();
    let documents: Vec<_> = (0..50).map(|_| document(random)).collect();
    let start = Instant::now();
    let filter = build(&rules, Limits::default());
    heading();
    // A matcher starts cold, and other engines are timed warm.
    let repeated: Vec<_> = documents.iter().cycle().take(10 * documents.len()).collect();
    row(&filter, start.elapsed().as_secs_f64(), &repeated);
    let folder = concat!(env!("CARGO_TARGET_TMPDIR"), "/rules");
    std::fs::create_dir_all(folder).unwrap();
    std::fs::write(format!("{folder}/rules.xpath"), rules.join("\n") + "\n").unwrap();
    documents
        .iter()
        .zip(1..)
        .for_each(|(text, number)| std::fs::write(format!("{folder}/{number}.xml"), text).unwrap());
    println!("the rules and documents, for other engines: {folder}");
}

//! The manual's links work both on GitHub and in rustdoc.

use std::collections::BTreeSet;
use std::path::Path;

fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).expect(path)
}

fn anchors(page: &str) -> Vec<String> {
    let headings = page
        .lines()
        .filter(|line| line.starts_with('#'))
        .map(|line| line.trim_start_matches('#').trim());
    let slug = |heading: &str| {
        heading
            .replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "")
            .replace(' ', "-")
    };
    headings
        .map(|heading| slug(heading).to_lowercase())
        .collect()
}

#[test]
fn every_page_is_in_rustdoc_and_its_links_lead_somewhere_in_both_places() {
    let (modules, mut redirects) = (read("src/manual/mod.rs"), BTreeSet::new());
    for entry in std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")).unwrap() {
        let Some(name) = entry
            .unwrap()
            .file_name()
            .into_string()
            .ok()
            .filter(|name| name.ends_with(".md"))
        else {
            continue;
        };
        let page = read(&format!("docs/{name}"));
        assert!(
            modules.contains(&format!("docs/{name}")),
            "{name} is not in src/manual/mod.rs"
        );
        let mut inline = page
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next());
        assert_eq!(
            inline.find(|target| target.contains(".md") && !target.contains("://")),
            None,
            "in {name}"
        );

        let prose: String = page
            .split("```")
            .step_by(2)
            .flat_map(|text| text.split('`').step_by(2))
            .collect();
        for label in prose
            .split("][")
            .skip(1)
            .filter_map(|rest| rest.split(']').next())
        {
            let (target, anchor) = label.split_at(label.find('#').unwrap_or(label.len()));
            assert!(
                page.contains(&format!("\n[{label}]: {target}.md{anchor}\n")),
                "{name} does not define {label}"
            );
            let anchors = anchors(&read(&format!("docs/{target}.md")));
            assert!(
                anchor.is_empty() || anchors.iter().any(|own| *own == anchor[1..]),
                "{name}: {label} leads nowhere"
            );
            redirects.insert(format!(
                "[{label}]: crate::manual::{}{anchor}",
                target.replace('-', "_")
            ));
        }
    }
    assert_eq!(
        BTreeSet::from_iter(
            read("src/manual/links.md")
                .trim()
                .lines()
                .map(str::to_owned)
        ),
        redirects
    );
}

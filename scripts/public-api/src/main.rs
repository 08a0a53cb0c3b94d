//! Prints the public API in the rustdoc JSON file that is named, an item a line.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let json = std::env::args().nth(1).ok_or("name rustdoc's JSON file")?;
    let api = public_api::Builder::from_rustdoc_json(json)
        .omit_blanket_impls(true)
        .build()?;
    let mut seen = std::collections::HashSet::new();
    // Users rely on `Send` and `Sync`; the other automatic traits would treble the listing.
    let is_noise = |line: &str| {
        [
            "Freeze for",
            "Unpin for",
            "UnwindSafe for",
            "StructuralPartialEq for",
        ]
        .iter()
        .any(|name| line.contains(name))
    };
    // These say no more than the `impl` line before them.
    let is_implied = |line: &str| {
        [
            "::clone(",
            "::fmt(",
            "::eq(",
            "::hash<",
            "::cmp(",
            "::partial_cmp(",
            "::deserialize<",
        ]
        .iter()
        .any(|name| line.contains(name))
    };
    for line in api
        .items()
        .map(|item| item.to_string().replace("tower_webhook::", ""))
    {
        // The manual's pages exist only in rustdoc.
        if !line.starts_with("pub mod manual")
            && !is_noise(&line)
            && !is_implied(&line)
            && seen.insert(line.clone())
        {
            println!("{line}");
        }
    }
    Ok(())
}

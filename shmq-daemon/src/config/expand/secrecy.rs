//! Which of the values that are put in count as secrets, besides the text of every file.

/// A name with one of these in it speaks of a secret.
const SECRET_WORDS: [&str; 5] = ["token", "secret", "pass", "credential", "auth"];
/// Unless it ends in one of these, and so says where the secret is kept.
const PLACE_WORDS: [&str; 4] = ["file", "path", "dir", "directory"];
/// A shorter value in a URL's query, as in `v=1`, is a secret only if its name says so.
const SHORTEST_TOKEN: usize = 8;

/// Whether the variable `name` is a secret, as the value that `keys` lead to.
pub fn is_secret(name: &str, keys: &[&str]) -> bool {
    // The second key is the name of a queue or a worker, which says nothing of the value.
    let is_secret_key = |key: &&str| *key == "headers" || speaks_of_secret(key);
    name != "HOSTNAME" && (speaks_of_secret(name) || keys.iter().skip(2).any(is_secret_key))
}

fn speaks_of_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let mut words = name.split(['_', '-', '.', '=']);
    !words.clone().next_back().is_some_and(|last| PLACE_WORDS.contains(&last))
        && words.any(|word| word.ends_with("key") || SECRET_WORDS.iter().any(|secret| word.contains(secret)))
}

/// If `value` is a URL: its password, or a user that stands alone, and the values of its query.
pub fn secrets_of_url(value: &str) -> Vec<&str> {
    fn after(text: &str, mark: char) -> &str {
        text.split_once(mark).map_or(text, |(_, after)| after)
    }
    let Some((_, rest)) = value.split_once("://") else { return Vec::new() };
    let password = rest.rsplit_once('@').map(|(credentials, _)| after(credentials, ':'));
    let query = rest.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'));
    let query = query.filter(|pair| after(pair, '=').len() >= SHORTEST_TOKEN || speaks_of_secret(pair));
    password.into_iter().chain(query.map(|pair| after(pair, '='))).collect()
}

/// Whether the value is a path that `shmq stat` reads from the queue's file, where it cannot be masked.
pub fn is_published(keys: &[&str]) -> bool {
    matches!(keys, ["state_dir"] | ["queue", _, "path"])
}

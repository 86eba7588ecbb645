//! What a `software_spec` selects in a collection.

use std::collections::{BTreeSet, HashSet};

use softprov_core::model::depth_first;

use super::{
    Attributes, Collection, Product, Requisite, Spec,
    spec::{Scope, fits},
};

/// A fileset, by the index of its product and its own.
pub type Id = (usize, usize);

/// The objects that were selected in a collection, by their indices.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Selected {
    pub filesets: BTreeSet<Id>,
    /// The products and bundles that were selected as a whole.
    pub products: BTreeSet<usize>,
    pub bundles: BTreeSet<usize>,
    /// The subproducts that were named, each by the index of its product and its own.
    pub subproducts: BTreeSet<Id>,
}

/// What one item of a bundle's contents selects.
pub struct Member {
    pub selected: Selected,
    /// Where it goes, if it or a bundle around it has an `l=` in the contents.
    pub location: Option<String>,
}

impl Selected {
    pub fn add(&mut self, other: Self) {
        self.filesets.extend(other.filesets);
        self.products.extend(other.products);
        self.bundles.extend(other.bundles);
        self.subproducts.extend(other.subproducts);
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Returns the products that are selected in whole or in part.
    pub fn touched(&self) -> BTreeSet<usize> {
        self.filesets
            .iter()
            .map(|(product, _)| *product)
            .chain(self.products.iter().copied())
            .collect()
    }

    /// Keeps only what belongs to the products whose index is `wanted`, and the bundles.
    pub fn retain(&mut self, wanted: impl Fn(usize) -> bool) {
        self.filesets.retain(|(product, _)| wanted(*product));
        self.subproducts.retain(|(product, _)| wanted(*product));
        self.products.retain(|product| wanted(*product));
    }
}

impl Product {
    /// Returns a subproduct's tag, and those of the subproducts and filesets in it at any depth.
    pub fn contents_of<'a>(&'a self, subproduct: &'a str) -> Vec<&'a str> {
        let contents = |tag| {
            self.subproducts
                .iter()
                .filter(move |subproduct| subproduct.tag() == tag)
                .flat_map(|subproduct| subproduct.all("content"))
                .flat_map(str::split_whitespace)
        };
        depth_first([subproduct], contents, |_| {})
    }
}

/// The qualifiers that apply to a product that a spec names first, as in `product.fileset`.
const LEADING_PRODUCT: &[Scope] = &[Scope::First, Scope::Product];
/// The qualifiers that apply to a product that follows a bundle, as in `bundle.product`.
const PRODUCT_IN_BUNDLE: &[Scope] = &[Scope::Product];

impl Collection {
    pub fn everything(&self) -> Selected {
        Selected {
            filesets: self.filesets().map(|(id, ..)| id).collect(),
            products: (0..self.products.len()).collect(),
            bundles: (0..self.bundles.len()).collect(),
            subproducts: BTreeSet::new(),
        }
    }

    /// Returns everything that `spec` matches.
    ///
    /// The first tag may name a product or a bundle, so both readings are tried and their results
    /// are joined. After a bundle come any nested bundles, and the remaining tags select within the
    /// innermost one. There, a tag that names both a bundle and a product means the product.
    pub fn select(&self, spec: &Spec) -> Selected {
        let mut selected = self.select_products(spec, &spec.tags, LEADING_PRODUCT);
        let names_only_a_bundle = |tag: &str| {
            self.bundles.iter().any(|bundle| bundle.tag() == tag)
                && self.products.iter().all(|product| product.tag() != tag)
        };
        for (index, bundle) in self.bundles.iter().enumerate() {
            if !fits(&spec.tags[0], bundle.tag())
                || !spec.admits(&[Scope::First, Scope::Bundle], bundle, None)
            {
                continue;
            }
            let later_tags = &spec.tags[1..];
            let depth = later_tags.iter().take_while(|tag| names_only_a_bundle(tag)).count();
            let (nested_bundles, product_tags) = later_tags.split_at(depth);
            let innermost = nested_bundles
                .last()
                .and_then(|tag| self.bundles.iter().position(|bundle| bundle.tag() == tag));
            let contents = self.in_bundle(innermost.unwrap_or(index));
            if product_tags.is_empty() {
                selected.add(contents);
            } else {
                let named = self.select_products(spec, product_tags, PRODUCT_IN_BUNDLE);
                selected.filesets.extend(named.filesets.intersection(&contents.filesets));
                selected.products.extend(named.products.intersection(&contents.products));
            }
        }
        selected
    }

    /// Returns a bundle and all that it contains, including the contents of nested bundles.
    pub fn in_bundle(&self, bundle: usize) -> Selected {
        let location = Some(self.bundles[bundle].get("location")).filter(|path| !path.is_empty());
        let mut selected = Selected { bundles: [bundle].into(), ..Selected::default() };
        for member in self.members_of(bundle, location) {
            selected.add(member.selected);
        }
        selected
    }

    /// Returns what each item of a bundle's contents selects, and so on for nested bundles.
    /// `location` is that of the bundle, beneath which the `l=` of an item lies.
    pub fn members_of(&self, bundle: usize, location: Option<&str>) -> Vec<Member> {
        let mut members = Vec::new();
        let mut seen = BTreeSet::new();
        let mut pending = vec![(bundle, None::<String>)];
        while let Some((bundle, inherited)) = pending.pop() {
            if !seen.insert(bundle) {
                continue;
            }
            let contents = Requisite::of(&self.bundles[bundle], "content");
            for mut spec in contents.into_iter().flat_map(|requisite| requisite.0) {
                let own = spec.take("location");
                let base = inherited.as_deref().or(location).unwrap_or_default();
                let beneath_base = |own: &str| format!("{}{own}", base.trim_end_matches('/'));
                let place = own.as_deref().map(beneath_base).or(inherited.clone());
                let mut selected = self.select_products(&spec, &spec.tags, LEADING_PRODUCT);
                // Real bundles write `r=,a=,v=` to mean any value, although in the standard it
                // matches only an empty one.
                if selected.is_empty() {
                    spec.drop_empty_qualifiers();
                    selected = self.select_products(&spec, &spec.tags, LEADING_PRODUCT);
                }
                // Only installed software has a location to compare.
                if let Some(place) = &place {
                    selected.retain(|index| {
                        let product = &self.products[index];
                        !product.attributes.has("location")
                            || fits(
                                place.trim_end_matches('/'),
                                product.location().trim_end_matches('/'),
                            )
                    });
                }
                if let [tag] = &spec.tags[..] {
                    let indices = 0..self.bundles.len();
                    selected
                        .bundles
                        .extend(indices.filter(|index| fits(tag, self.bundles[*index].tag())));
                    pending.extend(selected.bundles.iter().map(|index| (*index, place.clone())));
                }
                members.push(Member { selected, location: place });
            }
        }
        members
    }

    /// Returns what `tags` match when read as `product.subproduct.fileset`, with any number of
    /// subproducts. A product must pass the qualifiers of `spec` at these `scopes`.
    fn select_products(&self, spec: &Spec, tags: &[String], scopes: &[Scope]) -> Selected {
        let mut selected = Selected::default();
        for (product_index, product) in self.products.iter().enumerate() {
            if !fits(&tags[0], product.tag()) || !spec.admits(scopes, &product.attributes, None) {
                continue;
            }
            // The tags that the patterns so far have narrowed the product to. `None` allows all.
            let mut within: Option<HashSet<&str>> = None;
            for (depth, pattern) in tags.iter().enumerate().skip(1) {
                let is_last = depth + 1 == tags.len();
                let is_named = |object: &Attributes| {
                    fits(pattern, object.tag())
                        && within.as_ref().is_none_or(|tags| tags.contains(object.tag()))
                };
                let mut narrowed = HashSet::new();
                for (index, subproduct) in product.subproducts.iter().enumerate() {
                    if is_named(subproduct) {
                        narrowed.extend(product.contents_of(subproduct.tag()));
                        if is_last {
                            selected.subproducts.insert((product_index, index));
                        }
                    }
                }
                if is_last {
                    for fileset in &product.filesets {
                        if is_named(&fileset.attributes) {
                            narrowed.insert(fileset.attributes.tag());
                        }
                    }
                }
                within = Some(narrowed);
            }
            let mut is_whole = within.is_none();
            for (index, fileset) in product.filesets.iter().enumerate() {
                if within.as_ref().is_none_or(|tags| tags.contains(fileset.attributes.tag()))
                    && spec.admits(
                        &[Scope::Fileset],
                        &fileset.attributes,
                        Some(&product.attributes),
                    )
                {
                    selected.filesets.insert((product_index, index));
                } else {
                    is_whole = false;
                }
            }
            if is_whole {
                selected.products.insert(product_index);
            }
        }
        selected
    }

    /// Returns the filesets that satisfy a requisite.
    pub fn meeting(&self, requisite: &Requisite) -> BTreeSet<Id> {
        requisite.0.iter().flat_map(|spec| self.select(spec).filesets).collect()
    }
}

//! A distribution, or the software that is installed under one root.

use std::collections::BTreeSet;

use super::{Attributes, File, Fileset, Id, Product, Selected};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Collection {
    pub attributes: Attributes,
    /// Vendors, categories and media, each paired with the name of its class.
    pub others: Vec<(String, Attributes)>,
    pub bundles: Vec<Attributes>,
    pub products: Vec<Product>,
}

impl Collection {
    pub fn filesets(&self) -> impl Iterator<Item = (Id, &Product, &Fileset)> {
        let products = self.products.iter().enumerate();
        products.flat_map(|(product_index, product)| {
            let filesets = product.filesets.iter().enumerate();
            filesets.map(move |(index, fileset)| ((product_index, index), product, fileset))
        })
    }

    pub fn files(&self) -> impl Iterator<Item = &File> {
        self.products.iter().flat_map(Product::files)
    }

    pub fn files_mut(&mut self) -> impl Iterator<Item = &mut File> {
        self.products.iter_mut().flat_map(Product::files_mut)
    }

    pub fn fileset(&self, (product, fileset): Id) -> (&Product, &Fileset) {
        (&self.products[product], &self.products[product].filesets[fileset])
    }

    pub fn fileset_mut(&mut self, (product, fileset): Id) -> &mut Fileset {
        &mut self.products[product].filesets[fileset]
    }

    pub fn spec(&self, id: Id) -> String {
        let (product, fileset) = self.fileset(id);
        product.spec(Some(fileset))
    }

    /// Keeps the filesets that are `wanted`, and the products that still have one.
    pub fn retain(&mut self, wanted: impl Fn(Id) -> bool) {
        for (product_index, product) in self.products.iter_mut().enumerate() {
            let mut index = 0;
            product.filesets.retain(|_| {
                let id = (product_index, index);
                index += 1;
                wanted(id)
            });
        }
        self.products.retain(|product| !product.filesets.is_empty());
    }

    /// Changes the attributes of every product and fileset.
    pub fn change_attributes(&mut self, change: impl Fn(&mut Attributes)) {
        for product in &mut self.products {
            change(&mut product.attributes);
            for fileset in &mut product.filesets {
                change(&mut fileset.attributes);
            }
        }
    }

    /// Returns this collection's counterpart of a fileset from another collection.
    pub fn find(&self, product: &Product, fileset: &Fileset) -> Option<Id> {
        let product_index = self.products.iter().position(|own| own.is_same_as(product))?;
        let filesets = &self.products[product_index].filesets;
        let tag = fileset.attributes.tag();
        let index = filesets.iter().position(|own| own.attributes.tag() == tag)?;
        Some((product_index, index))
    }

    /// Returns the filesets of this collection that `other` has too.
    pub fn find_all(&self, other: &Self) -> BTreeSet<Id> {
        other.filesets().filter_map(|(_, product, fileset)| self.find(product, fileset)).collect()
    }

    /// Returns a copy that has only the selected software, and all vendors and categories.
    pub fn part(&self, selected: &Selected) -> Self {
        let bundles = selected.bundles.iter().map(|index| self.bundles[*index].clone()).collect();
        let product = |index: usize| {
            let Product { attributes, controls, subproducts, filesets } = &self.products[index];
            let filesets = selected
                .filesets
                .range((index, 0)..(index + 1, 0))
                .map(|(_, fileset)| filesets[*fileset].clone())
                .collect();
            Product {
                attributes: attributes.clone(),
                controls: controls.clone(),
                subproducts: subproducts.clone(),
                filesets,
            }
        };
        Self {
            attributes: self.attributes.clone(),
            others: self.others.clone(),
            bundles,
            products: selected.touched().into_iter().map(product).collect(),
        }
    }

    /// Adds the objects of `other`, each replacing its counterpart here. A product keeps those of
    /// its filesets that `other` does not have.
    pub fn merge(&mut self, other: Self) {
        for (class, object) in other.others.into_iter().filter(|(class, _)| class != "media") {
            self.others.retain(|(own_class, own)| *own_class != class || own.tag() != object.tag());
            self.others.push((class, object));
        }
        for bundle in other.bundles {
            self.bundles.retain(|own| {
                ["tag", "revision", "architecture", "vendor_tag", "location"]
                    .iter()
                    .any(|key| own.get(key) != bundle.get(key))
            });
            self.bundles.push(bundle);
        }
        for mut product in other.products {
            let Some(own) = self.products.iter_mut().find(|own| own.is_same_as(&product)) else {
                self.products.push(product);
                continue;
            };
            own.filesets.retain(|own| {
                product.filesets.iter().all(|new| new.attributes.tag() != own.attributes.tag())
            });
            product.filesets.splice(..0, own.filesets.drain(..));
            *own = product;
        }
    }

    /// Removes the filesets, and the products and bundles that this leaves empty. Vendors,
    /// categories and all other bundles go with the last product.
    pub fn remove(&mut self, filesets: &BTreeSet<Id>) {
        let mut kept_bundles = Vec::new();
        for (index, bundle) in self.bundles.iter().enumerate() {
            let contents = self.in_bundle(index).filesets;
            let becomes_empty = !contents.is_empty() && contents.is_subset(filesets);
            if !becomes_empty {
                kept_bundles.push(bundle.clone());
            }
        }
        self.bundles = kept_bundles;
        self.retain(|id| !filesets.contains(&id));
        if self.products.is_empty() && !filesets.is_empty() {
            self.others.clear();
            self.bundles.clear();
        }
    }
}

package textfile

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
)

// CertPool returns the certificates in a PEM file. A damaged one is an error,
// since dropping it would only show later, as a peer that is not trusted.
func CertPool(path string) (*x509.CertPool, error) {
	blocks, err := readPEM(path)
	if err != nil {
		return nil, err
	}
	certs, err := certificates(path, blocks)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	for _, cert := range certs {
		pool.AddCert(cert)
	}
	return pool, nil
}

// KeyPair returns a certificate chain and its key from PEM files, which may be
// the same file.
func KeyPair(certPath, keyPath string) (tls.Certificate, error) {
	blocks, err := readPEM(certPath)
	if err != nil {
		return tls.Certificate{}, err
	}
	certs, err := certificates(certPath, blocks)
	if err != nil {
		return tls.Certificate{}, err
	}
	if keyPath != certPath { // a pipe can be read only once
		if blocks, err = readPEM(keyPath); err != nil {
			return tls.Certificate{}, err
		}
	}
	key, err := privateKey(keyPath, blocks)
	if err != nil {
		return tls.Certificate{}, err
	}
	var chain []byte
	for _, cert := range certs {
		chain = append(chain, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	pair, err := tls.X509KeyPair(chain, pem.EncodeToMemory(key))
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("the key in %q does not match the first certificate in %q: "+
			"give the key that it was made for, and put it before its issuers (%w)", keyPath, certPath, err)
	}
	return pair, nil
}

func certificates(path string, blocks []*pem.Block) ([]*x509.Certificate, error) {
	var certs []*x509.Certificate
	for _, block := range blocks {
		if block.Type != "CERTIFICATE" {
			continue
		}
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d in %q cannot be used: copy it again or remove it (%w)", len(certs)+1, path, err)
		}
		certs = append(certs, cert)
	}
	switch {
	case len(certs) > 0:
		return certs, nil
	case slices.ContainsFunc(blocks, isKey):
		return nil, fmt.Errorf("%q holds a private key, not a certificate: give the certificate's file", path)
	default:
		return nil, fmt.Errorf("%q holds no certificate: give a PEM file with a -----BEGIN CERTIFICATE----- line", path)
	}
}

func isKey(block *pem.Block) bool { return strings.HasSuffix(block.Type, "PRIVATE KEY") }

func privateKey(path string, blocks []*pem.Block) (*pem.Block, error) {
	i := slices.IndexFunc(blocks, isKey)
	if i < 0 {
		return nil, fmt.Errorf("%q holds no private key: give the PEM file whose BEGIN line says PRIVATE KEY", path)
	}
	key := blocks[i]
	if key.Type == "ENCRYPTED PRIVATE KEY" || strings.Contains(key.Headers["Proc-Type"], "ENCRYPTED") {
		return nil, fmt.Errorf("the key in %q is encrypted: write a plain copy with \"openssl pkey -in OLD -out NEW\"", path)
	}
	_, notPKCS8 := x509.ParsePKCS8PrivateKey(key.Bytes)
	_, notEC := x509.ParseECPrivateKey(key.Bytes)
	_, notRSA := x509.ParsePKCS1PrivateKey(key.Bytes)
	if notPKCS8 != nil && notEC != nil && notRSA != nil {
		return nil, fmt.Errorf("the key in %q is damaged or of an unknown kind: give an ECDSA, Ed25519 or RSA key as OpenSSL writes it", path)
	}
	return key, nil
}

// readPEM returns the blocks of a file. Text around them may be in any encoding.
func readPEM(path string) ([]*pem.Block, error) {
	b, err := readBytes(path)
	if err != nil {
		return nil, err
	}
	text := make([]byte, 0, len(b))
	begun := 0
	for line := range bytes.Lines(decode(b)) {
		// Files joined with cat leave marks in the middle, and two blocks on one line.
		line = bytes.TrimSpace(replace(line, bom, ""))
		line = replace(line, "----------BEGIN ", "-----\n-----BEGIN ")
		if len(line) > 0 {
			text = append(append(text, line...), '\n')
		}
	}
	for line := range bytes.Lines(text) {
		if bytes.HasPrefix(line, []byte("-----BEGIN ")) {
			begun++
		}
	}
	var blocks []*pem.Block
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	switch {
	case len(blocks) < begun:
		return nil, fmt.Errorf("%q has a damaged PEM block: copy it again, from its BEGIN line to its END line", path)
	case begun == 0 && len(b) > 1 && b[0] == 0x30 && b[1] >= 0x80: // an ASN.1 sequence with a long length
		return nil, fmt.Errorf("%q is binary (DER or PKCS #12), not PEM: convert it, as with \"openssl x509 -inform DER -in OLD -out NEW\"", path)
	}
	return blocks, nil
}
